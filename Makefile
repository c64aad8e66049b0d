PYTHON ?= python3
BIN := .venv/bin
UV := $(BIN)/uv

.PHONY: demo test test-lua lint bench lock system-packages

demo: .venv/.installed
	$(BIN)/cachewright demo --out demo

test: .venv/.installed system-packages test-lua
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(PYTEST_FLAGS)

test-lua:
	@sh scripts/system-package lua-busted "the Lua can't be tested"
	busted --lpath 'src/cachewright/control/node/nginx/lua/?.lua;tests/lua/?.lua' tests/lua

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	@sh scripts/system-package lua-check "the Lua can't be checked"
	luacheck --std ngx_lua --quiet src
	luacheck --std ngx_lua+busted --quiet tests/lua

bench: .venv/.installed
	@sh scripts/system-package goaccess "the ingest benchmark runs without its peer"
	@sh scripts/system-package nginx "the live benchmarks are left out"
	@sh scripts/system-package libnginx-mod-http-lua "the live caches are measured without it"
	@sh scripts/system-package lua-luaossl "signed hits can't be measured"
	@sh scripts/system-package lua-cjson "signed hits can't be measured"
	@sh scripts/system-package npm "http-cache-tests is left out"
	@sh scripts/system-package wrk "the live benchmarks are left out"
	$(UV) pip install --quiet --python $(BIN)/python --group peers
	$(BIN)/python -m benchmarks $(BENCHMARKS)

# Run after changing the dependencies in pyproject.toml.
lock: $(UV)
	$(UV) pip compile pyproject.toml --all-extras --group dev --universal --python-version 3.11 \
		--generate-hashes --no-header --no-annotate --quiet --output-file requirements.lock

system-packages:
	@sh scripts/system-package nginx "the tests of real caches are skipped"
	@sh scripts/system-package libnginx-mod-http-lua "the tests of real caches are skipped"
	@sh scripts/system-package lua-luaossl "the tests of signatures fail"
	@sh scripts/system-package lua-cjson "the tests of signatures fail"
	@sh scripts/system-package openssl "the tests of the manual's commands fail"
	@sh scripts/system-package curl "the tests of the manual's commands fail"
	@sh scripts/system-package ffmpeg "the test with a real player is skipped"
	@sh scripts/system-package chromium "the browser tests are skipped"
	@sh scripts/system-package prometheus "the tests of the alert rules are skipped"
	@sh scripts/minio

$(UV):
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

.venv/.installed: pyproject.toml requirements.lock | $(UV)
	$(UV) pip install --quiet --python $(BIN)/python --compile-bytecode --requirements requirements.lock
	$(UV) pip install --quiet --python $(BIN)/python --no-deps --editable .
	@touch $@
