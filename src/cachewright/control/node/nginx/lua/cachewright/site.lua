-- Several servers as one cache. Each file belongs to one of them, as in nginx/sharing.py; the others pass requests on.

local site = {}

local shared = ngx.shared.cachewright_site
local DOWN_SECONDS = 5
-- A file that one server is asked for this often is kept there too, for as long as that goes on.
local HOT_REQUESTS, HOT_SECONDS = 10, 2

local servers, me = {}, nil

-- `servers` are the names of those that are in use, by their labels.
function site.configure(options)
    servers, me = options.servers, options.me
end

-- The label of the server to ask, or "" for this one.
function site.owner(url)
    local owner, highest = me, ""
    for label, name in pairs(servers) do
        local score = ngx.md5(name .. " " .. url)
        if score > highest and not shared:get("down " .. label) then owner, highest = label, score end
    end
    return owner == me and "" or owner
end

function site.mark_down(label)
    shared:set("down " .. label, true, DOWN_SECONDS)
end

function site.is_hot(key)
    return (shared:incr(key, 1, 0, HOT_SECONDS) or 0) > HOT_REQUESTS
end

return site
