-- Just enough of nginx for the modules to run under busted. What needs its regexes or files is tested on real ones.

local fake = {}

local function shared_dictionary()
    local values = {}
    return {
        get = function(_, key) return values[key] end,
        set = function(_, key, value) values[key] = value end,
        delete = function(_, key) values[key] = nil end,
        incr = function(_, key, step, start)
            values[key] = (values[key] or start) + step
            return values[key]
        end,
        add = function(_, key, value)
            if values[key] then return false, "exists" end
            values[key] = value
            return true
        end,
    }
end

-- Loads the modules afresh. `modules` stand in for those of their names. An HTTP date here is a number of seconds.
function fake.start(deployment, modules)
    for name in pairs(package.loaded) do
        if name:find("^cachewright%.") then package.loaded[name] = nil end
    end
    fake.now = 1000000
    fake.method = "GET"
    fake.logged = {}
    _G.ngx = {
        var = {},
        header = {},
        req = { get_method = function() return fake.method end },
        re = { find = function() end },
        shared = setmetatable({}, { __index = shared_dictionary }),
        time = function() return math.floor(fake.now) end,
        now = function() return fake.now end,
        sleep = function(seconds) fake.now = fake.now + seconds end,
        parse_http_time = tonumber,
        md5 = function(text) return text end,
        exec = function(location) return location end,
        exit = function(status) return status end,
    }
    package.loaded["cachewright.deployment"] = deployment
    package.loaded["cachewright.log"] = { failure = function(what, why) fake.logged[what] = why end }
    for name, module in pairs(modules or {}) do package.loaded["cachewright." .. name] = module end
end

return fake
