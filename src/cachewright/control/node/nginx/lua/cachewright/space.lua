-- How much more may be written to each pool and each disk. A file takes its room before its first byte is written. The
-- manager is told, evicts for it, and answers with what is free. While it is behind, that runs out and misses pass.

local deployment = require "cachewright.deployment"

local space = {}

local free = ngx.shared.cachewright_space
local HEADER, BLOCK = 1024, 4096

-- Each worker has its own of these. A budget has what it has `taken` in all, and how much of that was `answered`.
local budgets = {}
local accounts = {}  -- One for each pool on each disk, with the bytes that are being written.
local news = {}  -- The accounts that the manager is to be told of.

local function budget_of(name, slack, at_first)
    budgets[name] = budgets[name] or { name = name, slack = slack, at_first = at_first, taken = 0, answered = 0 }
    return budgets[name]
end

local function account_of(pool, zone)
    local name = pool .. "\t" .. zone.disk
    local room = deployment.pools[pool]
    accounts[name] = accounts[name] or {
        name = name,
        writing = 0,
        budget_of("pool " .. pool, room * deployment.slack, pool == deployment.hot_pool and room or 0),
        budget_of("disk " .. zone.disk, zone.slack, 0),
    }
    return accounts[name]
end

local function left(budget)
    return free:get(budget.name) or budget.at_first
end

-- Any one file may overdraw a budget, or none that is larger than the slack could be stored in a full cache. An answer
-- to one worker knows nothing of the others' latest files, so each has only its share of the slack to itself.
local function is_open(budget)
    local bytes = left(budget)
    local is_within_share = budget.taken - budget.answered < budget.slack / ngx.worker.count()
    return bytes >= 0 or bytes >= -budget.slack and is_within_share
end

local function take(account, bytes)
    for _, budget in ipairs(account) do
        budget.taken = budget.taken + bytes
        free:incr(budget.name, -bytes, budget.at_first)
    end
end

local function change_writing(account, bytes)
    account.writing = account.writing + bytes
    news[account] = true
end

function space.on_disk(length)
    return math.ceil((length + HEADER) / BLOCK) * BLOCK
end

-- Whether a file would find room. If not, the manager is to be asked again.
function space.is_open(pool, zone_name)
    local account = account_of(pool, deployment.zones[zone_name])
    if is_open(account[1]) and is_open(account[2]) then return true end
    news[account] = true
    return false
end

-- Whether a file fits with nothing evicted for it.
function space.fits(pool, zone_name, bytes)
    local account = account_of(pool, deployment.zones[zone_name])
    for _, budget in ipairs(account) do
        if left(budget) - bytes < -budget.slack then
            news[account] = true
            return false
        end
    end
    return true
end

-- Returns a reservation.
function space.reserve(pool, zone_name, bytes)
    local reservation = { account = account_of(pool, deployment.zones[zone_name]), bytes = 0 }
    space.extend(reservation, bytes)
    return reservation
end

function space.extend(reservation, bytes)
    reservation.bytes = reservation.bytes + bytes
    take(reservation.account, bytes)
    change_writing(reservation.account, bytes)
end

-- Ends a reservation. The room of a file that `is_kept` is the manager's to give back.
function space.release(reservation, is_kept)
    if not is_kept then take(reservation.account, -reservation.bytes) end
    change_writing(reservation.account, -reservation.bytes)
    reservation.bytes = 0
end

-- The manager forgets what it isn't told again. Returns whether anything is being written.
function space.repeat_news()
    local is_writing = false
    for _, account in pairs(accounts) do
        if account.writing > 0 then
            news[account] = true
            is_writing = true
        end
    end
    return is_writing
end

-- Returns the questions for the manager. Each has its `line`.
function space.take_questions()
    local questions = {}
    for account in pairs(news) do
        local line = ("room\t%d\t%s\t%.0f\n"):format(ngx.worker.pid(), account.name, account.writing)
        questions[#questions + 1] = { line = line, account = account, account[1].taken, account[2].taken }
        news[account] = nil
    end
    return questions
end

-- Takes the manager's answer, or with none, keeps the question for later.
function space.take_answer(question, answer)
    local amounts = { (answer or ""):match("^(%S+)\t(%S+)$") }
    if not amounts[1] then news[question.account] = true end
    for place, amount in ipairs(amounts) do
        local budget = question.account[place]
        budget.answered = question[place]
        free:set(budget.name, tonumber(amount) - (budget.taken - budget.answered))
    end
end

return space
