-- What came of misses, for the agent: each origin's responses, and why a URL wasn't stored.

local bounds = require("cachewright.deployment").first_byte_bounds

local counters = {}

local counts = ngx.shared.cachewright_counters
local reasons = ngx.shared.cachewright_unstored
local REASON_SECONDS = 600
local FOR_WANT_OF_ROOM = { space = true, disk = true }

local function add(host, kind, detail, amount)
    counts:incr(host.name .. " " .. kind .. " " .. detail, amount, 0)
end

-- `class` is as 2xx, or `none` or `capped`. A response has the `seconds` until its first byte.
function counters.count_fetch(host, class, seconds)
    add(host, "class", class, 1)
    if not seconds then return end
    local bucket = 0
    while seconds > (bounds[bucket + 1] or math.huge) do bucket = bucket + 1 end
    add(host, "bucket", bucket, 1)
    add(host, "seconds", "sum", seconds)
end

-- With no reason, the URL was stored.
function counters.note_unstored(miss, reason)
    if reason then reasons:set(miss.name.url, reason, REASON_SECONDS) else reasons:delete(miss.name.url) end
    if FOR_WANT_OF_ROOM[reason] then add(miss.host, "unstored", reason, 1) end
end

function counters.why_unstored(url)
    return reasons:get(url)
end

-- Lists each host, kind, detail and amount.
function counters.list()
    for _, name in ipairs(counts:get_keys(0)) do ngx.say(name, " ", counts:get(name) or 0) end
end

return counters
