"""The keys of signed links, and making such a link to test with. nginx checks them, in Lua."""
