-- A request's way through a cache, from top to bottom. docs/requests.md draws these states.
--
-- It is received, and nginx looks its copy up: in the `pins`, or in the reactive part as a `whole` file or `sliced`.
-- A hit ends there. A miss, or a request that must `pass` the cache, comes back here through the inner server `fetch`.

local auth = require "cachewright.auth"
local cache_lock = require "cachewright.cache_lock"
local copies = require "cachewright.copies"
local cors = require "cachewright.cors"
local deployment = require "cachewright.deployment"
local fetch = require "cachewright.fetch"
local manager = require "cachewright.manager"
local misses = require "cachewright.misses"
local naming = require "cachewright.naming"
local plan = require "cachewright.plan"
local site = require "cachewright.site"
local sources = require "cachewright.sources"

local request = {}

local var = ngx.var
local NOT_HELD = 404
local UNKNOWN_HOST = 421
local HOLDER_LACKS_IT = 421
local ASK_AGAIN = 425

-- Until the lookup, a state returns the name of the location that the request goes on to.

local function answer(status)
    var.cw_status = status
    return "answer"
end

-- Names the request's copy, and returns that name and the plan's route for it.
local function name_and_route(host)
    local name = naming.of_request(host)
    local bypass = naming.why_not_shared(host, name)
    if not bypass then return name, plan.route(name) end
    var.cw_request_bypass = bypass
    var.cw_passed_cookie = var.http_cookie
    return name, "pass"
end

-- `part` has the folder and the zone of the reactive part.
local function look_in_reactive(name, part)
    var.cw_zone = part.zone
    var.cw_folder = part.folder
    local is_sliced = var.http_range and part.folder and not naming.is_playlist(name.path)
    return is_sliced and "sliced" or "whole"
end

local function look_up(name, route, part)
    if route == "pin" then return "pins" end
    if route ~= "" then var.cw_route = route end
    return look_in_reactive(name, part)
end

function request.receive_from_viewer()
    local host = deployment.hosts[var.cw_host]
    if not host then return answer(UNKNOWN_HOST) end
    local name, route = name_and_route(host)
    if cors.is_preflight(host) then return answer(ngx.HTTP_NO_CONTENT) end
    local refusal = auth.check(host, name)
    if refusal then return answer(refusal) end
    if route == "pass" then return "pass" end
    local owner = site.owner(name.url)
    if not owner then return look_up(name, route, host) end
    var.cw_owner = owner
    return look_up(name, route == "pin" and "" or route, site.HOT_PART)
end

-- A peer gets only what is held here, so that no request can go round in a loop.
local function look_up_for_peer(host, name, route)
    if route ~= "pin" and not manager.is_running() then return answer(NOT_HELD) end
    var.cw_route = "origin"
    var.cw_instead = "absent"
    return route == "pin" and "pins" or look_in_reactive(name, host)
end

-- The Host says what this cache is to the one that asks: its `parent` or relay, of its `site`, or else its peer.
function request.receive_from_cache()
    local host = deployment.hosts[var.cw_host]
    if not host then return answer(UNKNOWN_HOST) end
    local role = var.host
    local is_peer = role ~= "parent" and role ~= "site"
    local probe = not is_peer and var.http_x_cachewright_route
    if probe == "ping" then return answer(ASK_AGAIN) end
    if probe == "quick" then var.cw_instead = "again" end
    local name, route = name_and_route(host)
    if route == "pass" then return is_peer and answer(NOT_HELD) or "pass" end
    -- Other sites may ask any server of this one.
    local owner = role ~= "site" and not var.http_x_cachewright_here and site.owner(name.url)
    if owner then
        var.cw_upstream = "server_" .. owner
        return "owner"
    end
    if is_peer then return look_up_for_peer(host, name, route) end
    var.cw_relay_plan = role == "site" and "own" or var.http_x_cachewright_errand
    return look_up(name, role == "site" and route or "", host)
end

-- The title is pinned, but this file of it isn't.
function request.look_past_pins()
    local host = deployment.hosts[var.cw_host]
    local is_for_peer = var.cw_instead == "absent"
    if is_for_peer and not manager.is_running() then return ngx.exit(NOT_HELD) end
    return ngx.exec("/.cachewright/" .. look_in_reactive(naming.of_request(host), host))
end

-- A range is served from the whole file where that is here already.
function request.prefer_whole()
    if copies.exists(var.cw_folder, var.cw_key) then return ngx.exec("/.cachewright/whole") end
end

-- From here on the request has missed, and a state ends by answering it or by asking one of the `sources`.

-- Takes the cache lock, or waits for the request that has it. Returns whether that one's copy has answered this.
local function collapse(miss, may_wait)
    if not miss.folder or miss.is_purging or miss.lock then return false end
    local is_acquired, copy = cache_lock.acquire(miss.folder, miss.key, may_wait)
    if is_acquired then miss.lock = "held" end
    return copy and fetch.answer_from_copy(miss, copy.path)
end

local function follow_plan(miss)
    if miss.is_direct then return sources.origin(miss) end
    if miss.pinned_at then return sources.pins(miss, miss.route) end
    return sources.upward(miss)
end

local function follow_manager(miss, relay_plan, pinned_at)
    local verdict = manager.ask(relay_plan, pinned_at, miss.key)
    misses.take_verdict(miss, verdict)
    if not verdict then return (relay_plan == "own" and follow_plan or sources.upward)(miss) end
    -- Two caches could each be the other's relay on the way to a peer, so such a relay mustn't wait for its own fetch.
    if miss.offer and collapse(miss, miss.is_own or verdict.step == "upward") then return end
    if verdict.step == "holder" then return sources.holder(miss, verdict.target) end
    if verdict.step == "pin" then return sources.pins(miss, "cache_" .. verdict.target) end
    if verdict.step == "relay" then return sources.relay(miss, verdict.target) end
    return sources.upward(miss)
end

-- Where a miss picks its source: the site's owner of the file, the manager's choice, or else the plan's.
local function pick_source(miss)
    if miss.is_fill then return follow_plan(miss) end
    if miss.owner and not miss.is_direct then
        if site.is_hot(miss.key) and collapse(miss, true) then return end
        return sources.owner(miss, miss.owner)
    end
    if not manager.is_running() or miss.folder == "pins" then
        if not miss.owner and collapse(miss, true) then return end
    elseif miss.is_stale then
        if miss.is_own then manager.hit(miss.key) end
        if not miss.owner then miss.offer = "renewed" end
        if collapse(miss, true) then return end
    elseif miss.relay_plan and not miss.is_direct then
        return follow_manager(miss, miss.relay_plan, miss.pinned_at)
    end
    return follow_plan(miss)
end

-- Some lookups aren't to fetch, and say what to do instead. Only `again` keeps a stale copy from being renewed.
function request.miss()
    local host = deployment.hosts[var.cw_host]
    if not host then return ngx.exit(UNKNOWN_HOST) end
    local instead = var.http_x_cachewright_instead
    if instead == "again" then return ngx.exit(ASK_AGAIN) end
    if instead and var.http_x_cachewright_lookup ~= "EXPIRED" then
        if instead == "absent" then return ngx.exit(NOT_HELD) end
        ngx.header["X-Accel-Redirect"] = "/.cachewright/" .. instead
        return ngx.exit(ngx.HTTP_NO_CONTENT)
    end
    return pick_source(misses.begin(host))
end

local function after_owner_failed(miss, has_answered)
    if has_answered then return sources.origin(miss) end
    site.mark_down(miss.target)
    local next_owner = site.owner(miss.name.url)
    if next_owner then return sources.owner(miss, next_owner) end
    return sources.upward(miss)
end

local function after_relay_failed(miss)
    misses.take_verdict(miss, nil)
    if miss.target == deployment.parents[1] then return sources.origin(miss) end
    return sources.upward(miss)
end

-- The manager is asked once more, by the cache that the viewer used.
local function after_copy_was_lacking(miss)
    if not (manager.is_running() and miss.relay_plan) or miss.is_stale then return sources.upward(miss) end
    if not miss.is_own then return ngx.exit(HOLDER_LACKS_IT) end
    if not miss.has_asked_again then
        miss.has_asked_again = true
        return follow_manager(miss, "again", miss.source == "holder" and miss.pinned_at or nil)
    end
    misses.take_verdict(miss, nil)
    return sources.upward(miss)
end

-- The cache that was asked has failed, or hasn't the file.
function request.fall_back()
    local miss = misses.current()
    local status = sources.note_failure(miss)
    if miss.source == "parents" then return sources.origin(miss) end
    if miss.source == "owner" then return after_owner_failed(miss, status ~= nil) end
    if miss.source == "relay" and status ~= HOLDER_LACKS_IT then return after_relay_failed(miss) end
    return after_copy_was_lacking(miss)
end

-- The source's response then passes through fetch.lua, which says whether to store it, and deliver.lua.

return request
