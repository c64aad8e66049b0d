-- What the agent tells nginx without a reload: whether it is drained, its disks' states, and the purges under way.
-- The text is that of node/nginx/runtime.py. The workers share it, and each reads it again when it has changed.

local runtime = {}

local shared = ngx.shared.cachewright_runtime
local state, version, checked_at

local function parse(text)
    local parsed = { disks = {}, titles = {}, prefixes = {}, prefix_lengths = {}, patterns = {} }
    local is_listed = {}
    for kind, value, name in text:gmatch("(%S+) (%S+) ([^\n]*)") do
        if kind == "drained" then parsed.is_drained = true end
        if kind == "disk" then parsed.disks[name] = value end
        if kind == "title" then parsed.titles[name] = value end
        if kind == "prefix" then parsed.prefixes[name] = value end
        if kind == "prefix" and not is_listed[#name] then
            is_listed[#name] = true
            table.insert(parsed.prefix_lengths, #name)
        end
        if kind == "pattern" then
            local host, regex = name:match("^(%S+)/ (.*)")
            parsed.patterns[host] = parsed.patterns[host] or {}
            parsed.patterns[host][regex] = value
        end
        parsed.has_purges = parsed.has_purges or kind == "title" or kind == "prefix" or kind == "pattern"
    end
    return parsed
end

function runtime.current()
    if checked_at == ngx.now() then return state end
    checked_at = ngx.now()
    local latest = shared:get("version")
    if latest ~= version or not state then
        version = latest
        state = parse(shared:get("text") or "")
    end
    return state
end

-- Returns whether it was taken, and if not, why.
function runtime.set(text)
    if text == shared:get("text") then return true end
    local is_set, why_not = shared:safe_set("text", text)
    shared:incr("version", 1, 0)
    checked_at = nil
    return is_set, why_not
end

-- When nginx starts, it takes the text that the agent last saved, so that it never serves without one.
function runtime.load(path)
    local file = not shared:get("version") and io.open(path, "rb")
    if not file then return end
    runtime.set(file:read("*a") or "")
    file:close()
end

return runtime
