-- Where a miss goes, step by step: to a peer, a relay, the site's other server, the parents, and in the end the origin.
-- $cw_flight says whether this request may store the response, and $cw_offer what the manager is to be told then.

local copies = require "cachewright.copies"
local flights = require "cachewright.flights"
local invalidation = require "cachewright.invalidation"
local lookup = require "cachewright.lookup"
local manager = require "cachewright.manager"
local site = require "cachewright.site"

local steps = {}

local ABOUT_THE_CONNECTION = { connection = true, ["transfer-encoding"] = true, server = true }
local HOLDER_LACKS_IT = 421

local function answer_with(found, folder)
    local copy, file = copies.read(found.path, true)
    if not copy then return false end
    ngx.var.cw_flight = "answered"
    for name, value in pairs(copy.headers) do
        if not ABOUT_THE_CONNECTION[name] then ngx.header[copy.spelling[name]] = value end
    end
    ngx.header["X-Cw-Discard"] = "1"
    ngx.header["X-Cachewright-From"] = (folder == "pins" and "pin-" or "reactive-") .. ngx.var.cw_cache
    local etag, modified = ngx.var.http_if_none_match, ngx.var.http_if_modified_since
    if (etag or modified) and etag == copy.headers.etag and modified == copy.headers["last-modified"] then
        ngx.status = ngx.HTTP_NOT_MODIFIED
        ngx.send_headers()
    else
        ngx.status, ngx.header["Content-Length"] = copy.status, copies.body_length(copy, file)
        ngx.send_headers()
        copies.send_body(file)
    end
    file:close()
    return true
end

-- Returns whether the request has been answered, with what another fetched.
local function lead_or_share(may_wait)
    local folder, key = lookup.copy()
    if not folder or ngx.var.cw_purging ~= "" or ngx.var.cw_flight ~= "" then return false end
    local leads, copy = flights.join(folder, key, may_wait)
    if leads then ngx.var.cw_flight = "leading" end
    return copy and answer_with(copy, folder)
end

local function go(location, upstream)
    ngx.var.cw_step, ngx.var.cw_next = location, upstream or ngx.var.cw_next
    return ngx.exec(location)
end

local function key_asked_for()
    return select(2, lookup.copy()) or ngx.var.cw_key
end

local function is_own_miss()
    return ngx.var.http_x_cachewright_errand == "own"
end

local function follow_the_manager(errand, pinned_at)
    local var = ngx.var
    local verdict = manager.ask(errand, pinned_at, key_asked_for())
    var.cw_errand, var.cw_offer = verdict and verdict.errand or "", verdict and verdict.offer or ""
    if not verdict then return go(errand == "own" and var.cw_first_step or var.cw_upward) end
    -- Two caches could each be the other's relay on the way to a peer, so such a relay mustn't wait for its own fetch.
    if verdict.offer ~= "" and lead_or_share(is_own_miss() or verdict.step == "upward") then return end
    if verdict.step == "holder" then return go("@holder", "server_" .. verdict.target) end
    if verdict.step == "pin" then return go("@peers", "cache_" .. verdict.target) end
    if verdict.step == "relay" then return go("@relay", "cache_" .. verdict.target) end
    return go(var.cw_upward)
end

local function nearest_pin()
    return (ngx.var.http_x_cachewright_route or ""):match("^peers_([^_]+)") or ""
end

function steps.start()
    local var = ngx.var
    local errand, owner = var.http_x_cachewright_errand, var.http_x_cachewright_owner
    local is_routed_to_origin = var.http_x_cachewright_route == "origin"
    local is_direct = is_routed_to_origin or var.cw_purging ~= "" or invalidation.was_changed(var.cw_url)
    if var.http_x_cachewright_lookup == "BYPASS" then
        var.cw_flight = "fill"
    elseif owner and not is_direct then
        if site.is_hot(key_asked_for()) and lead_or_share(true) then return end
        return go("@owner", "server_" .. owner)
    elseif not manager.is_running() or lookup.copy() == "pins" then
        if not owner and lead_or_share(true) then return end
    elseif lookup.is_stale() then
        if is_own_miss() then manager.hit(key_asked_for()) end
        var.cw_offer = owner and "" or "renewed"
        if lead_or_share(true) then return end
    elseif errand and not is_direct then
        return follow_the_manager(errand, nearest_pin())
    end
    return go(is_direct and "@origin" or var.cw_first_step)
end

-- A peer, a relay or the site's other server has failed, or hasn't the file.
function steps.fall_back()
    local var = ngx.var
    local step, has_answered = var.cw_step, var.upstream_http_date ~= nil
    if step == "@owner" then
        if has_answered then return go("@origin") end
        site.mark_down(var.cw_next:match("^server_(.+)"))
        local owner = site.owner(var.cw_url)
        if owner == "" then return go(var.cw_upward) end
        return go("@owner", "server_" .. owner)
    end
    local errand = var.http_x_cachewright_errand
    if step == "@relay" and not (has_answered and var.upstream_status:find(HOLDER_LACKS_IT .. "$")) then
        var.cw_errand, var.cw_offer = "", ""
        return go(var.cw_next == var.cw_first_parent and "@origin" or var.cw_upward)
    end
    if not (manager.is_running() and errand) or lookup.is_stale() then return go(var.cw_upward) end
    if not is_own_miss() then return ngx.exit(HOLDER_LACKS_IT) end
    if var.cw_asked_again == "" then
        var.cw_asked_again = "1"
        return follow_the_manager("again", step == "@holder" and nearest_pin() or "")
    end
    var.cw_errand, var.cw_offer = "", ""
    return go(var.cw_upward)
end

return steps
