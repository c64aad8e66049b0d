local fake = require "fake_nginx"

describe("freshness", function()
    local freshness

    before_each(function()
        fake.start({})
        freshness = require "cachewright.freshness"
    end)

    -- Returns the seconds for which a response is fresh, or why it isn't shared.
    local function lifetime(headers, policy, status)
        policy = policy or {}
        policy.began = fake.now
        local born, expires = freshness.judge(status or 200, headers, policy)
        return born and expires - fake.now or expires
    end

    it("never shares what is private, whatever a rule says", function()
        local rule = { rule_ttl = 60 }
        assert.equal("private", lifetime({ ["cache-control"] = { "max-age=60", 'PRIVATE="X-User"' } }, rule))
        assert.equal("no-store", lifetime({ ["surrogate-control"] = "no-store" }, rule))
        assert.equal("set-cookie", lifetime({ ["set-cookie"] = "user=1" }, rule))
        assert.equal("vary", lifetime({ vary = "Accept, *" }, rule))
    end)

    it("isn't misled by a directive inside quotes", function()
        assert.equal(60, lifetime { ["cache-control"] = 'note="a, private", max-age=60' })
    end)

    it("ranks no-cache, a rule, the origin's word and the host's default", function()
        local policy = { rule_ttl = 10, default_ttl = 30 }
        assert.equal(0, lifetime({ ["cache-control"] = "no-cache", etag = "1" }, policy))
        assert.equal(10, lifetime({ ["cache-control"] = "max-age=20" }, policy))
        assert.equal(20, lifetime({ ["cache-control"] = "max-age=99, s-maxage=20" }, { default_ttl = 30 }))
        assert.equal(30, lifetime({}, { default_ttl = 30 }))
    end)

    it("puts a valid CDN-Cache-Control in the place of Cache-Control and Expires", function()
        local function with(targeted, general)
            return lifetime { ["cdn-cache-control"] = targeted, ["cache-control"] = general or "max-age=20" }
        end
        assert.equal(60, with("max-age=60", "no-store"))
        assert.equal(60, with('max-age=1, note="a, private";b=?1, list=(x y), private=?0, max-age=60'))
        assert.equal("no-store", with { "max-age=60", "no-store" })
        assert.equal("private", with("unknown", "private"))
        assert.equal("no-validator", with 'max-age="60"')
        assert.equal("no-validator", lifetime { ["cdn-cache-control"] = "unknown", expires = tostring(fake.now + 9) })
        for _, invalid in ipairs { "", "MAX-AGE=60", "max-age =60", "max-age=60,", "max-age=60, &", 'a="' } do
            assert.equal(20, with(invalid))
        end
    end)

    it("keeps an error briefly or not at all if the request may have caused it", function()
        local an_hour = { ["cache-control"] = "max-age=3600" }
        assert.equal(10, lifetime(an_hour, {}, 400))
        assert.equal("status", lifetime(an_hour, {}, 431))
        assert.equal(3600, lifetime(an_hour, {}, 404))
    end)

    it("counts the time spent in other caches", function()
        assert.equal(15, lifetime { ["cache-control"] = "max-age=60", age = "45" })
        assert.equal(4, lifetime({}, { rule_ttl = 10, left = 4 }))
    end)

    it("guesses from a validator, and keeps nothing without one", function()
        assert.equal(100, lifetime { ["last-modified"] = tostring(fake.now - 1000) })
        assert.equal(600, lifetime { etag = "1" })
        assert.equal(10, lifetime({ etag = "1" }, {}, 404))
        assert.equal(1, lifetime({}, { rule_ttl = 3600, default_ttl = 3600 }, 404))
        assert.equal("no-validator", lifetime({}, { rule_ttl = 0 }, 404))
        assert.equal(1, lifetime({ etag = "1" }, { is_playlist = true, default_ttl = 30 }))
        assert.equal("no-validator", lifetime { ["last-modified"] = tostring(fake.now) })
    end)

    it("lets a stale copy stand in unless that is forbidden", function()
        local function may(control) return freshness.may_be_stale({ ["cache-control"] = control }, fake.now - 10) end
        assert.same({ true, true }, { may "max-age=1", may "s-maxage=1, stale-if-error=10" })
        assert.same({ false, false, false }, { may "must-revalidate", may "s-maxage=1", may "stale-if-error=9" })
    end)
end)
