local fake = require "fake_nginx"

local function nothing() end
local no_copies = setmetatable({}, { __index = function() return nothing end })

describe("a request", function()
    local request, deployment, host, var, verdicts, asked

    local function start(is_managed, auth)
        host = { name = "tv", auth = auth or "public", origins = { { upstream = "http://origin_tv" } } }
        host.part = "reactive"
        deployment = { server = "a1", parents = { "p" }, naming = { query = "keep" }, has_titles = true }
        deployment.hosts = { tv = host }
        deployment.cdn_id = "ours"
        deployment.slice = 1000
        deployment.dropped_headers = {}
        deployment.connections = 1000
        deployment.zones = { pins = { name = "pins", disk = "d", is_of_pins = true }, z = { name = "z", disk = "d" } }
        deployment.parts = { pins = { "pins" }, reactive = { "z" }, hot = { "z" } }
        verdicts, asked = {}, {}
        local manager = { is_running = nothing, is_cooperating = function() return is_managed end, hit = nothing }
        function manager.ask(relay_plan, pinned_at)
            asked[#asked + 1] = relay_plan .. " " .. tostring(pinned_at)
            return table.remove(verdicts, 1)
        end
        fake.start(deployment, { manager = manager, copies = no_copies, fetch = {} })
        var = ngx.var
        var.cw_host = "tv"
        var.request_uri = "/1.ts"
        var.cw_planned = ""
        request = require "cachewright.request"
    end

    before_each(function() start(false) end)

    describe("from a viewer", function()
        it("is looked up where the plan and its range say", function()
            assert.equal("whole", request.receive_from_viewer())
            var.http_range = "bytes=0-"
            assert.equal("sliced", request.receive_from_viewer())
            var.cw_planned = "pin"
            assert.equal("pins", request.receive_from_viewer())
        end)

        it("has a copy for its page's Origin, which no pin can be", function()
            var.cw_planned = "pin"
            var.http_origin = "https://page"
            assert.same({ "whole", " origin=https://page" }, { request.receive_from_viewer(), var.cw_variant })
            host.cors = { ["*"] = true }
            assert.equal("pins", request.receive_from_viewer())
        end)

        it("passes the cache with a cookie, unless its host ignores them", function()
            var.http_cookie = "user=1"
            assert.same({ "pass", "cookie" }, { request.receive_from_viewer(), var.cw_request_bypass })
            host.ignores_cookies = true
            assert.equal("whole", request.receive_from_viewer())
        end)

        it("is named by the parameters that are kept, and passes if one is repeated", function()
            deployment.naming.query = { v = true, lang = true }
            var.request_uri = "/1.ts?v=1&token=x&lang=de"
            assert.same({ "whole", "/1.ts?lang=de&v=1" }, { request.receive_from_viewer(), var.cw_target })
            var.request_uri = "/1.ts?v=2&v=1"
            assert.same({ "pass", "ambiguous" }, { request.receive_from_viewer(), var.cw_request_bypass })
        end)

        it("passes while its copies are being purged, or every disk has failed", function()
            local runtime = require "cachewright.runtime"
            for text, location in pairs {
                ["title pass tv/1.ts\n"] = "pass",
                ["prefix direct tv/\nprefix pass tv/1\n"] = "pass",
                ["prefix direct tv/1\ntitle pass tv/1\nprefix pass tv/1.tsx\n"] = "whole",
                ["disk failed d\n"] = "pass",
                ["disk full d\n"] = "whole",
            } do
                runtime.set(text)
                assert.equal(location, request.receive_from_viewer())
            end
        end)

        it("needs its signature even to pass", function()
            start(false, "secure_link")
            host.secrets = { "open sesame" }
            fake.method = "PUT"
            assert.same({ "answer", 403 }, { request.receive_from_viewer(), var.cw_status })
            var.secure_link = "1"
            assert.equal("pass", request.receive_from_viewer())
        end)
    end)

    describe("from a cache", function()
        it("gets only pins from a peer that has no manager", function()
            var.host = "pins"
            assert.same({ "answer", 404 }, { request.receive_from_cache(), var.cw_status })
            var.cw_planned = "pin"
            assert.same({ "pins", "absent" }, { request.receive_from_cache(), var.cw_instead })
        end)

        it("goes on to the file's owner, but only once", function()
            deployment.site_servers = { { name = "a1", label = "a1" }, { name = "a2", label = "a2" } }
            var.host = "parent"
            assert.same({ "owner", "server_a2" }, { request.receive_from_cache(), var.cw_upstream })
            var.http_x_cachewright_here = "1"
            assert.equal("whole", request.receive_from_cache())
        end)
    end)

    describe("that misses", function()
        -- Returns each source that is asked, when all but the origin fail with these statuses or else with none.
        local function sources(headers, statuses)
            var.connection = "1"
            var.cw_is_repeatable = "1"
            var.http_x_cachewright_lookup = "MISS"
            var.http_x_cachewright_copy = "z tv/1.ts"
            for name, value in pairs(headers) do var["http_x_cachewright_" .. name] = value end
            local tried, location = {}, request.miss()
            while location == "@peer" or location == "@parent" do
                tried[#tried + 1] = var.cw_upstream
                local status = statuses and statuses[#tried]
                var.upstream_status = tostring(status or 502)
                var.upstream_http_date = status and "today"
                location = request.fall_back()
            end
            tried[#tried + 1] = location
            return tried
        end

        it("asks the pins, then the parents, then the origin, and logs only real failures", function()
            assert.same({ "peers_b_c", "parents", "@origin" }, sources({ route = "peers_b_c" }, { 404 }))
            assert.same({ ["parents was passed over"] = "no answer, 502" }, fake.logged)
        end)

        it("asks no other cache while it is being purged", function()
            require("cachewright.runtime").set("prefix direct tv/\n")
            assert.same({ "@origin" }, sources { route = "peers_b" })
        end)

        it("fetches nothing for a lookup that says what to do instead", function()
            assert.same({ 404 }, sources { instead = "absent" })
            assert.same({ 425 }, sources { instead = "absent", hurry = "1", lookup = "EXPIRED" })
            var.http_x_cachewright_hurry = nil
            assert.same({ "@origin" }, sources { instead = "absent", lookup = "EXPIRED", route = "origin" })
        end)

        it("is refused if this network has already sent it to an origin", function()
            var.http_cdn_loop = "other, ours"
            assert.same({ 508 }, sources {})
        end)

        it("tries each of the site's servers that may own it", function()
            deployment.site_servers = {}
            for number = 1, 3 do deployment.site_servers[number] = { name = "a" .. number, label = "a" .. number } end
            assert.same({ "server_a3", "server_a2", "parents", "@origin" }, sources { owner = "a3" })
        end)

        it("asks its manager once more when a holder lacks it", function()
            start(true)
            verdicts = { { step = "holder", target = "b1" }, { step = "pin", target = "c" } }
            local tried = sources({ errand = "own", route = "peers_c" }, { 404, 404 })
            assert.same({ "server_b1", "cache_c", "parents", "@origin" }, tried)
            assert.same({ "own c", "again c" }, asked)
        end)

        it("tells the asker, when it is a relay whose holder lacks it", function()
            start(true)
            verdicts = { { step = "holder", target = "b1" } }
            assert.same({ "server_b1", 421 }, sources({ errand = "a plan" }, { 404 }))
        end)

        it("doesn't ask a parent that has failed as its relay", function()
            start(true)
            verdicts = { { step = "relay", target = "p", relay_plan = "a plan" } }
            assert.same({ "cache_p", "@origin" }, sources { errand = "own" })
            assert.equal("", var.cw_relay_plan)
        end)

        it("follows the plan when its manager is silent", function()
            start(true)
            assert.equal("peers_c", sources({ errand = "own", route = "peers_c" })[1])
        end)
    end)
end)
