# The front door. CMake does the building; scripts/install-packages brings what Debian 12 lacks.
BUILD ?= build
PREFIX ?= /usr/local
MAKEFLAGS += --no-print-directory

.PHONY: all configure test test-vm install package lint format clean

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
test-vm: all
	@scripts/install-packages vm $(if $(filter core,$(VM)),,test)
	@cmake --build $(BUILD) --target tests/all
	@BUILD=$(BUILD) tests/vm/run $(VM)

install: all
	@umask 022 && DESTDIR='$(DESTDIR)' cmake --install $(BUILD) --prefix '$(PREFIX)'

package: all
	@scripts/install-packages package
	@shim/packaging/make-deb $(BUILD) $(BUILD)

lint: configure
	@scripts/install-packages lint
	@scripts/lint $(BUILD)

format:
	git ls-files -co --exclude-standard '*.cpp' '*.h' '*.c' | xargs clang-format -i

clean:
	rm -rf $(BUILD)
