# The front door. CMake does the building; scripts/install-packages brings what Debian 12 lacks.
BUILD ?= build
PREFIX ?= /usr/local
AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)
MAKEFLAGS += --no-print-directory

.PHONY: all configure demo test test-vm test-sanitized test-debian-13 soak fuzz bench cross-arm64
.PHONY: test-pythons install package lint format clean

all: configure
	@cmake --build $(BUILD)

configure:
	@scripts/install-packages build
	@test -f $(BUILD)/build.ninja || cmake -S . -B $(BUILD) -G Ninja --log-level=WARNING

test: all
	@scripts/install-packages test
	@cmake --build $(BUILD) --target tests/all
	@scripts/run-tests $(BUILD)

# VM takes the arguments of tests/vm/run, as in `make test-vm VM=core`.
test-vm: package
	@scripts/install-packages vm $(if $(filter core,$(VM)),,test)
	@cmake --build $(BUILD) --target tests/all
	@BUILD=$(BUILD) tests/vm/run $(VM)

# PYTHONS picks some of it, as in `make test-pythons PYTHONS='3.14 libraries'`.
test-pythons: all
	@scripts/install-packages test
	@cmake --build $(BUILD) --target python-tests client-tests
	@scripts/test-pythons $(BUILD) $(PYTHONS)

test-sanitized: configure
	@scripts/install-packages test fuzz
	@tests/sanitized/run $(BUILD)

test-debian-13:
	@scripts/install-packages debian-13
	@$(AS_ROOT) scripts/test-debian-13 $(BUILD)/debian-13

cross-arm64:
	@scripts/install-packages build cross
	@scripts/cross-arm64 $(BUILD)/arm64

install: all
	@umask 022 && DESTDIR='$(DESTDIR)' cmake --install $(BUILD) --prefix '$(PREFIX)'

package: all
	@scripts/install-packages package
	@shim/packaging/make-deb $(BUILD) $(BUILD)

demo: configure
	@cmake --build $(BUILD) --target demo-programs
	@scripts/install-packages demo
	@$(AS_ROOT) /usr/bin/python3 scripts/demo.py $(BUILD)/bin/brood

# SOAK takes the flags of tests/soak/soak.py, as in `make soak SOAK='--jobs 5000 --seed 1'`.
soak: all
	@scripts/install-packages demo
	@$(AS_ROOT) /usr/bin/python3 -B tests/soak/soak.py $(BUILD)/bin/brood $(SOAK)

# FUZZ takes libFuzzer's flags.
fuzz: configure
	@scripts/install-packages fuzz
	@tests/fuzz/run $(BUILD) $(FUZZ)

# PARTS picks some of the benchmark, as in `make bench PARTS=latency`.
bench: all
	@scripts/install-packages bench
	@cmake --build $(BUILD) --target bench
	@$(AS_ROOT) $(BUILD)/tests/bench $(PARTS)

lint: configure
	@scripts/install-packages lint
	@cmake --build $(BUILD) --target build.ninja >/dev/null
	@scripts/lint $(BUILD)

format:
	git ls-files -co --exclude-standard '*.cpp' '*.h' '*.c' | xargs clang-format -i

clean:
	rm -rf $(BUILD)
