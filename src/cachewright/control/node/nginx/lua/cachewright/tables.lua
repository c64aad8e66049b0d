-- Small things that Lua's tables lack.

local tables = {}

function tables.set_of(members)
    local set = {}
    for _, member in ipairs(members) do set[member] = true end
    return set
end

-- Returns a header's value as one line, however many it came in.
function tables.joined(value)
    return type(value) == "table" and table.concat(value, ", ") or value
end

return tables
