-- What the location that called the fetch server had looked for, and what it found.

local lookup = {}

-- The folder and the key of the copy that this fetch is for; nil if it is for none.
function lookup.copy()
    if not ngx.var.http_x_cachewright_lookup then return nil end
    return (ngx.var.http_x_cachewright_copy or ""):match("^(%S+) (.+)")
end

function lookup.is_stale()
    return ngx.var.http_x_cachewright_lookup == "EXPIRED"
end

return lookup
