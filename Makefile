PYTHON ?= python3
BIN := .venv/bin
SOURCES := $(wildcard native/src/*/*.c)
NATIVE := $(SOURCES) $(wildcard native/src/*/*.h native/include/*.h)
WARNINGS := -std=c11 -Wall -Wextra -Werror -Inative/include -Inative/src
SANITIZE := -O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all
# Tests and benchmarks start hundreds of processes, which need not each compile their imports.
unexport PYTHONDONTWRITEBYTECODE
# Nor need those of the tests start NumPy's threads.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest
WRAP := -Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc,--wrap=aligned_alloc

.PHONY: demo test test-slow test-native test-emulated test-arm test-lowest test-deploy test-package lint soak bench clean

demo: .venv/.dynsim
	$(BIN)/dynsim demo $(ARGS)

# On a fresh clone, the C tests are built while the packages are installed.
test:
	@$(MAKE) --no-print-directory -j2 .venv/.test test-native
	$(PYTEST) --numprocesses 5 --dist worksteal -m "not slow" $(ARGS)

# These mostly wait for time-outs, so more of them run at once.
test-slow: .venv/.test
	$(PYTEST) --numprocesses 8 --dist loadgroup -m slow $(ARGS)

# The C tests make allocations fail through the GNU linker.
ifeq ($(shell uname),Linux)
test-native: build/native-tests
	$< $(FUZZ)
else
test-native:
	@echo "THE C TESTS WERE SKIPPED: they run on Linux only"
endif

build/native-tests: $(NATIVE) $(wildcard native/tests/*)
	mkdir -p build
	$(CC) $(WARNINGS) $(SANITIZE) $(SOURCES) native/tests/*.c $(WRAP) -lm -pthread -o $@

# Every vector path, on any x86-64 processor. It needs SIMDe's headers.
test-emulated:
	mkdir -p build
	$(CC) $(WARNINGS) -Wno-psabi -O1 -fsanitize=address -Inative/tests/emulation \
		'-D__builtin_cpu_supports(feature)=1' $(SOURCES) native/tests/*.c $(WRAP) -lm -pthread \
		-o build/native-tests-emulated
	! objdump -d build/native-tests-emulated | grep -q '%[yz]mm'
	build/native-tests-emulated 5000 | grep ', 0 skipped'

# The tests that need no broker, and a few that do, on the oldest dependencies that are allowed.
test-lowest: .venv/.test
	.ci/check-lowest

test-arm:
	mkdir -p build
	aarch64-linux-gnu-gcc $(WARNINGS) -O3 $(SOURCES) native/tests/*.c $(WRAP) -lm -pthread \
		-o build/native-tests-arm
	qemu-aarch64 -L /usr/aarch64-linux-gnu build/native-tests-arm 5000

test-deploy: .venv/.deploy .venv/.test build/bin/kustomize
	PATH="$(CURDIR)/$(BIN):$(CURDIR)/build/bin:$$PATH" $(BIN)/pytest tests/deploy

build/bin/kustomize:
	GOBIN="$(CURDIR)/build/bin" go install sigs.k8s.io/kustomize/kustomize/v5@v5.8.2

test-package: .venv/.test
	.ci/check-package $(ARGS)

lint: .venv/.lint .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(NATIVE) native/tests/*.[ch] benchmarks/*.c

soak: .venv/.test
	$(BIN)/python -m tests.soak $(ARGS)

bench: .venv/.bench .venv/.test
	$(BIN)/python -m benchmarks $(ARGS)

.venv/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dynsim needs Python 3.11 or later: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=25.1'
	touch $@

.venv/.dynsim: .venv/.created pyproject.toml native/build_binding.py $(NATIVE)
	$(BIN)/pip install --quiet --editable '.[serve]'
	touch $@

.venv/.test .venv/.lint .venv/.deploy .venv/.bench: .venv/.%: pyproject.toml | .venv/.dynsim
	$(BIN)/pip install --quiet --no-compile --group $*
	touch $@

clean:
	rm -rf .venv build dist benchmarks/work consumer/*.egg-info consumer/dynsim/*.so
