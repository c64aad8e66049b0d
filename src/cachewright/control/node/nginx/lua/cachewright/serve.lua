-- The locations that answer clients and other caches. `headers` runs on every hit, so it does little.

local copies = require "cachewright.copies"
local manager = require "cachewright.manager"
local set_of = require("cachewright.freshness").set_of
local slices = require "cachewright.slices"

local serve = {}

local NOT_FOR_CLIENTS = set_of { "content-length", "content-range", "transfer-encoding", "etag" }

-- nginx read the copy's headers before the 304 came. Returns the new ones.
local function take_revalidated_headers()
    local copy = copies.find(ngx.var.cw_copy:match("^(%S+) (.+)"))
    for name, value in pairs(copy and copy.headers or {}) do
        local is_hidden = not ngx.header[name] and ngx.var["upstream_http_" .. name:gsub("-", "_")]
        local is_ours = name:find("^x%-cw%-") or name:find("^x%-accel%-")
        if not (NOT_FOR_CLIENTS[name] or is_hidden or is_ours) then ngx.header[copy.spelling[name]] = value end
    end
    return copy and copy.headers or { ["x-cw-born"] = ngx.time() }
end

-- With `counts`, the manager is told of a hit.
function serve.headers(to_a_cache, counts)
    local var = ngx.var
    local status = var.upstream_cache_status
    if counts and status == "HIT" then manager.hit(var.cw_key) end
    local born, last_fresh = var.upstream_http_x_cw_born, to_a_cache and var.upstream_http_x_accel_expires
    if status == "REVALIDATED" then
        local headers = take_revalidated_headers()
        born, last_fresh = headers["x-cw-born"], to_a_cache and headers["x-accel-expires"]
    end
    if not born then return end
    local now = ngx.time()
    ngx.header["Age"] = math.max(now - tonumber(born), 0)
    last_fresh = last_fresh and tonumber(last_fresh:match("^@(%d+)"))
    if last_fresh then ngx.header["X-Accel-Expires"] = math.max(last_fresh + 1 - now, 0) end
end

-- A range is served from the whole file where that is here already.
function serve.prefer_whole()
    local file = io.open(copies.path(ngx.var.cw_folder, ngx.var.cw_key))
    if not file then return end
    file:close()
    return ngx.exec("/.cachewright/whole")
end

-- Only a response's first slice may be redirected: in a later one's place, other bytes would be sent.
function serve.refuse_subrequest()
    if ngx.is_subrequest then return ngx.exit(ngx.HTTP_BAD_GATEWAY) end
end

-- The log says where each slice came from, as runs such as "reactive-north*12 *3".
local function note_source()
    local var = ngx.var
    local earlier, source, count = var.cw_slices:match("^(.-)([^ ]*)%*(%d+)$")
    if source == var.cw_from then
        var.cw_slices = earlier .. source .. "*" .. count + 1
    else
        var.cw_slices = var.cw_slices .. (source and " " or "") .. var.cw_from .. "*1"
    end
end

function serve.slice_headers(to_a_cache, counts)
    if counts and ngx.var.upstream_cache_status == "HIT" then manager.hit(ngx.var.cw_copy:match(" (.*)")) end
    note_source()
    if ngx.is_subrequest then return end
    serve.headers(to_a_cache)
    if slices.is_our_etag(ngx.header["ETag"]) then ngx.header["ETag"] = nil end
end

-- Two versions can be stored side by side at the same instant, unseen by either fetch.
function serve.after_slices()
    local var = ngx.var
    local first = tonumber((var.sent_http_content_range or ""):match("%d+")) or 0
    local reached = first + math.max(tonumber(var.body_bytes_sent) - 1, 0)
    local last = slices.read(var.cw_folder, var.cw_key, reached)
    if last then slices.reconcile(var.cw_folder, var.cw_key, reached, last.headers) end
end

return serve
