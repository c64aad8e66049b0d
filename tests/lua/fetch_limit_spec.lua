local fake = require "fake_nginx"

describe("the misses of a host", function()
    local fetch_limit

    -- Returns those that were let in, of so many a second for so long. None ends.
    local function hang(host, rate, seconds, source)
        local entered = {}
        for _ = 1, rate * seconds do
            fake.now = fake.now + 1 / rate
            local miss = { host = { name = host }, source = source or #entered == 0 and "origin" or nil }
            if fetch_limit.enter(miss) then entered[#entered + 1] = miss end
        end
        return entered
    end

    before_each(function()
        fake.start { connections = 10000 }
        fetch_limit = require "cachewright.fetch_limit"
    end)

    it("are all let in while its origin answers, however many come at once", function()
        assert.equal(4000, #hang("quick", 2000, 2, "origin"))
    end)

    it("are capped once they hang, but for two a second", function()
        assert.near(2.5 * 100 + 64 + 2 * 57, #hang("hanging", 100, 60, "origin"), 15)
        assert.equal(200, #hang("other", 100, 2, "origin"))
    end)

    it("are let in again as soon as one is answered", function()
        local entered = hang("hanging", 100, 10, "origin")
        fetch_limit.note_answer(entered[#entered])
        assert.equal(200, #hang("hanging", 100, 2, "origin"))
    end)

    it("leave room for other hosts, when crowds wait for single fetches that hang", function()
        local counts = {}
        for number = 1, 3 do counts[number] = #hang("host" .. number, 50, 60) end
        assert.same({ 1000, 500, 250 }, counts)
    end)
end)
