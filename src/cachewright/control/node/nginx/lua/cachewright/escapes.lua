-- Percent escapes in URLs.

local escapes = {}

local function unescaped(code)
    return string.char(tonumber(code, 16))
end

local function escaped(character)
    return ("%%%02X"):format(character:byte())
end

-- Returns the text with an escape for each character of the class `to_escape`, and for no other.
function escapes.only(text, to_escape)
    return (text:gsub("%%(%x%x)", unescaped):gsub(to_escape, escaped))
end

return escapes
