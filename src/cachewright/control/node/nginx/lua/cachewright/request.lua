-- A request's way through a cache, from top to bottom. docs/requests.md draws these states.
--
-- It is received, and nginx looks its copy up: in the `pins`, or in the reactive part as a `whole` file or `sliced`.
-- A hit ends there. A miss, or a request that must `pass` the cache, comes back here through the inner server `fetch`.

local auth = require "cachewright.auth"
local cache_lock = require "cachewright.cache_lock"
local collapsing = require "cachewright.collapsing"
local copies = require "cachewright.copies"
local cors = require "cachewright.cors"
local crowd = require "cachewright.crowd"
local deployment = require "cachewright.deployment"
local fetch = require "cachewright.fetch"
local fetch_limit = require "cachewright.fetch_limit"
local forwarding = require "cachewright.forwarding"
local invalidation = require "cachewright.invalidation"
local keeping = require "cachewright.keeping"
local manager = require "cachewright.manager"
local misses = require "cachewright.misses"
local naming = require "cachewright.naming"
local origins = require "cachewright.origins"
local passed_headers = require "cachewright.passed_headers"
local plan = require "cachewright.plan"
local purges = require "cachewright.purges"
local range_check = require "cachewright.range_check"
local range_lookup = require "cachewright.range_lookup"
local ranges = require "cachewright.ranges"
local site = require "cachewright.site"
local sources = require "cachewright.sources"
local variants = require "cachewright.variants"
local zones = require "cachewright.zones"

local request = {}

local var = ngx.var
local NOT_HELD = 404
local UNKNOWN_HOST = 421
local HOLDER_LACKS_IT = 421
local ASK_AGAIN = 425
local LOOP_DETECTED = 508
local MOST_LOOKS = 2

-- Until the lookup, a state returns the name of the location that the request goes on to.

local function answer(status)
    var.cw_status = status
    return "answer"
end

-- Names the request's copy, and returns that name and the plan's route for it.
local function name_and_route(host)
    local name = naming.of_request(host)
    local bypass = naming.why_not_shared(host, name)
    if not bypass then return name, plan.route(host, name) end
    var.cw_request_bypass = bypass
    var.cw_passed_cookie = naming.cookies(host)
    return name, "pass"
end

-- `part` is the host's reactive part, or else the hot one.
local function look_in_reactive(host, name, part)
    local key = name.url .. name.variant
    local digest, ending = variants.of_request(key)
    if digest then
        variants.set_guard(digest)
        var.cw_variant = name.variant .. ending
        key = key .. ending
    end
    local range = var.http_range
    local asked = range and ranges.asked(range)
    local zone = zones.for_file(part, name.url, key, asked and asked.first)
    if not zone then return "pass" end
    var.cw_zone = zone
    if not range or naming.is_playlist(name.path) then return copies.exists(zone, key) and "held" or "whole" end
    return range_lookup.in_reactive(host, name, zone, key)
end

local function look_up(host, name, route, part)
    local zone = route == "pin" and zones.for_file("pins", name.url, name.url)
    if zone then
        var.cw_zone = zone
        return var.http_range and range_lookup.in_pins(host, name, zone) or "pins"
    end
    if route ~= "" and route ~= "pin" then var.cw_route = route end
    return look_in_reactive(host, name, part)
end

-- A POST passes too, but its response may become the URL's copy.
local function pass(host, name, owner)
    if ngx.req.get_method() ~= "POST" or naming.why_personal(host, name) then return "pass" end
    -- Where nginx may store, it keeps conditions from the origin, and judges them itself.
    for header in pairs(ngx.req.get_headers(0)) do
        if header:find("^if%-") or header == "range" then return "pass" end
    end
    local zone = zones.for_file(owner and "hot" or host.part, name.url, name.url .. name.variant)
    if not zone then return "pass" end
    var.cw_owner = owner
    var.cw_zone = zone
    return "post"
end

function request.receive_from_viewer()
    local host = deployment.hosts[var.cw_host]
    if not host or host.is_served_elsewhere then return answer(UNKNOWN_HOST) end
    if host.pass_headers then passed_headers.take_from_viewer(host) end
    local name, route = name_and_route(host)
    if cors.is_preflight(host) then
        var.cw_request_bypass = "preflight"
        return answer(ngx.HTTP_NO_CONTENT)
    end
    local refusal = auth.check(host, name)
    if refusal then return answer(refusal) end
    local owner = site.owner(name.url)
    if route == "pass" then return pass(host, name, owner) end
    local range = var.http_range
    if range then var.cw_viewers_range = range end
    if not owner then return look_up(host, name, route, host.part) end
    var.cw_owner = owner
    return look_up(host, name, route == "pin" and "" or route, "hot")
end

-- A peer gets only what is held here, so that no request can go round in a loop.
local function look_up_for_peer(host, name, route)
    if route ~= "pin" and not manager.is_cooperating() then return answer(NOT_HELD) end
    var.cw_route = "origin"
    var.cw_instead = "absent"
    return look_up(host, name, route == "pin" and route or "", host.part)
end

-- The Host says what this cache is to the one that asks: its `parent` or relay, of its `site`, or else its peer.
function request.receive_from_cache()
    local host = deployment.hosts[var.cw_host]
    if not host then return answer(UNKNOWN_HOST) end
    local role = var.host
    local is_peer = role ~= "parent" and role ~= "site"
    local probe = var.http_x_cachewright_route
    if probe == "ping" then return answer(ASK_AGAIN) end
    if probe == "quick" then var.cw_hurry = "1" end
    local name, route = name_and_route(host)
    if route == "pass" then return is_peer and answer(NOT_HELD) or "pass" end
    -- Other sites may ask any server of this one.
    local owner = role ~= "site" and not var.http_x_cachewright_here and site.owner(name.url)
    if owner then
        var.cw_upstream = "server_" .. owner
        return "owner"
    end
    local viewers_range = var.http_x_cachewright_range  -- Its own request may be for a slice, or for the whole file.
    var.cw_viewers_range = viewers_range
    if viewers_range and not var.http_range then range_lookup.check_length(host, name) end
    local change = var.http_x_cachewright_change
    if change then invalidation.hear_of(host, name, change) end
    if probe == "preposition" and host.fill_token and route ~= "pin" then route = "fill" end
    if is_peer then return look_up_for_peer(host, name, route) end
    var.cw_relay_plan = role == "site" and "own" or var.http_x_cachewright_errand
    return look_up(host, name, role == "site" and route or "", host.part)
end

-- The fetch server can send a request back to the next three.

local function go_to(location)
    if location == "held" then location = "whole" end
    return ngx.exec("/.cachewright/" .. location)
end

-- The title is pinned, but this file of it isn't.
function request.look_past_pins()
    local host = deployment.hosts[var.cw_host]
    local is_for_peer = var.cw_instead == "absent"
    if is_for_peer and not manager.is_cooperating() then return ngx.exit(NOT_HELD) end
    return go_to(look_in_reactive(host, naming.of_request(host), host.part))
end

-- The URL has turned out to vary, or its copy has just come.
function request.look_again()
    var.cw_looks = (tonumber(var.cw_looks) or 0) + 1
    if tonumber(var.cw_looks) > MOST_LOOKS then return go_to("pass") end
    local host = deployment.hosts[var.cw_host]
    return go_to(look_in_reactive(host, naming.of_request(host), var.cw_owner ~= "" and "hot" or host.part))
end

-- The file has turned out not to come in slices.
function request.look_past_slices()
    local host = deployment.hosts[var.cw_host]
    return go_to(range_lookup.without_slices(host, { url = host.name .. var.cw_target }))
end

-- From here on the request has missed, and a state ends by answering it or by asking one of the `sources`.

local function send_back_to(location)
    ngx.header["X-Accel-Redirect"] = "/.cachewright/" .. location
    return ngx.exit(ngx.HTTP_NO_CONTENT)
end

local function follow_plan(miss)
    if miss.is_direct then return sources.origin(miss) end
    if miss.pinned_at then return sources.pins(miss, miss.route) end
    return sources.upward(miss)
end

local function follow_manager(miss, relay_plan, pinned_at)
    local verdict = manager.ask(relay_plan, pinned_at, miss.key)
    misses.take_verdict(miss, verdict)
    local is_undecided = not verdict or verdict.step == "plan"
    if is_undecided then return (relay_plan == "own" and follow_plan or sources.upward)(miss) end
    if miss.lock and verdict.step == "relay" then cache_lock.set_state(miss.lock, "relayed") end
    if verdict.step == "holder" then return sources.holder(miss, verdict.target) end
    if verdict.step == "pin" then return sources.pins(miss, "cache_" .. verdict.target) end
    if verdict.step == "relay" then return sources.relay(miss, verdict.target) end
    return sources.upward(miss)
end

-- Where a miss picks its source: the site's owner of the file, the manager's choice, or else the plan's.
local function pick_source(miss)
    keeping.await_room(miss)
    range_check.trim_last_slice(miss)
    miss.is_direct = miss.is_direct or purges.phase(miss.name.url) ~= nil
    if miss.owner and not miss.is_direct then return sources.owner(miss, miss.owner) end
    local is_for_manager = manager.is_cooperating() and not miss.is_pin and miss.location ~= "part"
    if not is_for_manager or miss.is_head then return follow_plan(miss) end
    if miss.is_stale then
        if miss.is_own then manager.hit(miss.key, 1) end
        miss.offer = "renewed"
    elseif miss.relay_plan and not miss.is_direct then
        return follow_manager(miss, miss.relay_plan, miss.pinned_at)
    elseif miss.is_own then
        manager.hit(miss.key, 1)
        miss.offer = "renewed"
    end
    return follow_plan(miss)
end

-- One request fetches a file, and the others read along. The site's owner of the file does that for its other servers.
local function collapse(miss)
    if not miss.zone or miss.is_purging or miss.has_body then return pick_source(miss) end
    if miss.is_fill then
        miss.lock = cache_lock.take_over(miss.zone, miss.key)
        return pick_source(miss)
    end
    local location = collapsing.where_else(miss)
    if location then return send_back_to(location) end
    if miss.is_head or miss.owner and not site.is_hot(miss.key) then return pick_source(miss) end
    local found = collapsing.join(miss)
    if not found then return pick_source(miss) end
    if found.location then return send_back_to(found.location) end
    if manager.is_cooperating() and miss.is_own and miss.location ~= "part" then manager.hit(miss.key, 1) end
    fetch_limit.leave(miss)
    return crowd.answer(miss, found.copy, found.first, found.count)
end

-- Some lookups only renew a stale copy, and say what to do instead of fetching one. One in a hurry does neither.
function request.miss()
    local host = deployment.hosts[var.cw_host]
    if not host then return ngx.exit(UNKNOWN_HOST) end
    local headers = setmetatable(ngx.req.get_headers(0), nil)
    if headers["x-cachewright-location"] == "held" then return send_back_to("whole") end
    local instead = headers["x-cachewright-instead"]
    if instead and headers["x-cachewright-lookup"] ~= "EXPIRED" then
        if instead == "absent" then return ngx.exit(NOT_HELD) end
        return send_back_to(instead)
    end
    if headers["x-cachewright-hurry"] then return ngx.exit(ASK_AGAIN) end
    if origins.is_out_of_bounds(host) then return ngx.exit(ngx.HTTP_BAD_REQUEST) end
    if forwarding.is_looping(headers) then return ngx.exit(LOOP_DETECTED) end
    forwarding.prepare(headers)
    local miss = misses.begin(host, headers)
    if not fetch_limit.enter(miss) then return fetch.refuse(miss) end
    return collapse(miss)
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
    if not (manager.is_cooperating() and miss.relay_plan) or miss.is_stale then return sources.upward(miss) end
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

-- Each try of an origin begins here. Returns its upstream.
function request.address_origin(source)
    return origins.address(misses.current(), source)
end

-- The source's response then passes through fetch.lua, which says whether to store it, and deliver.lua.

return request
