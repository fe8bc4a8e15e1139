# `make build` and `make test` install what is missing first, which needs root on a fresh machine.

CLANG ?= clang
# `make test` builds and loads the programs with each of these.
COMPILERS := clang-14 clang-19 clang-22
BUILD_PACKAGES := build-essential python3 pkg-config llvm libbpf-dev libelf-dev \
	$(if $(shell command -v $(firstword $(CLANG))),,$(filter clang%,$(CLANG)))
LAB_PACKAGES := iproute2 ethtool nftables
TEST_PACKAGES := $(COMPILERS) clang clang-format bpftool tshark tcpdump iputils-ping iputils-tracepath traceroute openssl \
	libfixbuf-tools nfdump pmacct iptables man-db bird2 prometheus nats-server chromium fonts-dejavu-core lintian systemd zsh
# Debian enables these as it installs pmacct, and the first captures on the machine's interfaces.
PMACCT_SERVICES := pmacctd nfacctd sfacctd uacctd
DEB_PACKAGES := debhelper
QEMU_PACKAGES := qemu-system-x86 busybox-static cpio kmod xz-utils

# Only the tests' builds take a warning for an error: a newer compiler must not stop an install.
BPF_FLAGS := -target bpf -mcpu=v3 -O2 -g -fno-strict-aliasing -Wall -Wextra -Wno-unused-parameter \
	'-fdebug-prefix-map=$(CURDIR)=.' -idirafter /usr/include/$(shell uname -m)-linux-gnu
TOOL_FLAGS := -O2 -Wall -Wextra -Werror
BPF_HEADERS := $(wildcard bpf/lib/*.h)
# Each hook is built twice: the probed objects are for kernels before 6.2.
BPF_OBJECTS := tc.o tc-probed.o xdp.o xdp-probed.o drop-probed.o features.o
C_SOURCES := $(wildcard bpf/*.c bpf/lib/*.h native/*.cc native/*.h test/support/*.c bench/*/*.c)
ADDON := build/Release/ioamctl.node
PACKED_ADDON := dist/addon/$(shell node -p "process.platform + '-' + process.arch")/ioamctl.node
BIN := node_modules/.bin
KERNELS := 6.1 6.12
RELEASED := 244d0b7
GUEST_JEST := $(BIN)/jest --runInBand --testRegex '\.(test|kernel)\.ts$$' --testPathPatterns
SHORT_PASS := TIME_LIMIT_S=900 test/kernels/boot.sh 6.1 env FUZZ_PACKETS=3000 $(GUEST_JEST) \
	test/datapath/fuzz.test test/datapath/compilers test/safety/privilege test/kernels \
	--testNamePattern 'three capabilities|load on this kernel|^xdp-forward any packet|^tc any packet|VLAN and its parent|ip6tnl'
HOST_JEST := TEST_TIMEOUT_MS=900000 $(BIN)/jest --runInBand --verbose --testRegex '\.guest\.ts$$' --testPathPatterns
# These compile on every core, which would starve the lab's tests beside them.
INSTALL_JEST := $(BIN)/jest --testRegex '\.install\.ts$$'
PAGE := src/collector/serve/web

# Installs those of the Debian packages that are missing, and has systemd start none. Elsewhere, install their equivalents by hand.
define install
	@if command -v dpkg-query >/dev/null; then \
		missing=$$(for name in $(1); do \
			dpkg-query -W -f '$${Status}' $$name 2>/dev/null | grep -q 'ok installed' || echo $$name; done); \
		if [ -n "$$missing" ]; then \
			[ "$$(id -u)" = 0 ] || { echo "Missing:" $$missing". Install them, or run make as root." >&2; exit 1; }; \
			DEBIAN_FRONTEND=noninteractive SYSTEMD_OFFLINE=1 flock /var/lib/apt \
				sh -c 'apt-get update -qq && apt-get install -y -qq --no-install-recommends "$$@"' apt $$missing || exit; \
			if echo $$missing | grep -qw pmacct; then for name in $(PMACCT_SERVICES); do \
				update-rc.d $$name disable && invoke-rc.d --quiet $$name stop || exit; done; fi; \
		fi; \
	fi
endef

.PHONY: FORCE accuracy test-compiler test-deb-guest compilers deb deb-packages qemu-packages fuzz differential test-kernels bench bench-tools build build-packages lab-packages test-packages bpf typescript page man package test test-install lint format demo clean
.DELETE_ON_ERROR:

build: package

# What the tarball carries.
package: $(if $(filter Linux,$(shell uname)),bpf $(PACKED_ADDON)) typescript page man

deb: build deb-packages
	share/debian/build.sh

build-packages:
	$(call install,$(BUILD_PACKAGES))

lab-packages:
	$(call install,$(LAB_PACKAGES))

test-packages:
	$(call install,$(LAB_PACKAGES) $(TEST_PACKAGES))

deb-packages:
	$(call install,$(DEB_PACKAGES))

qemu-packages:
	$(call install,$(QEMU_PACKAGES))

# Under `npm install`, which may write the lock file last, what it has just installed must stay.
node_modules/.package-lock.json: $(if $(filter prepare,$(npm_lifecycle_event)),,package-lock.json)
	npm ci --ignore-scripts --no-audit --no-fund

bpf: $(addprefix dist/bpf/,$(BPF_OBJECTS))

# Changes with the compiler, so that another one builds everything anew.
out/compiler: FORCE | build-packages
	@mkdir -p $(@D)
	@$(CLANG) --version | cmp -s - $@ || $(CLANG) --version >$@

# bpf_rules DIRECTORY,COMPILER,PREREQUISITES
define bpf_rules
$(1)/%-probed.o: bpf/%.bpf.c $(BPF_HEADERS) $(3)
	@mkdir -p $$(@D)
	$(2) $$(BPF_FLAGS) -DPROBED_READS -c $$< -o $$@ && llvm-strip -g $$@

$(1)/%.o: bpf/%.bpf.c $(BPF_HEADERS) $(3)
	@mkdir -p $$(@D)
	$(2) $$(BPF_FLAGS) -c $$< -o $$@ && llvm-strip -g $$@
endef

$(eval $(call bpf_rules,dist/bpf,$(CLANG),out/compiler))
$(foreach name,$(COMPILERS),$(eval $(call bpf_rules,out/compilers/$(name),$(name) -Werror,| build-packages test-packages)))

compilers: $(foreach name,$(COMPILERS),$(addprefix out/compilers/$(name)/,$(BPF_OBJECTS)))

$(ADDON): binding.gyp $(wildcard native/*.cc native/*.h) | build-packages node_modules/.package-lock.json
	node native/build.js --compile

$(PACKED_ADDON): $(ADDON)
	@mkdir -p $(@D)
	strip -o $@ $<

typescript: node_modules/.package-lock.json
	$(BIN)/tsc
	chmod +x dist/cli/main.js

man: typescript
	@mkdir -p dist/man
	node dist/cli/man.js >dist/man/ioamctl.1

page: node_modules/.package-lock.json
	$(BIN)/tsc -p $(PAGE)
	$(BIN)/esbuild $(addprefix $(PAGE)/,app.tsx app.css index.html icon.svg) --bundle --minify --format=esm \
		--loader:.html=copy --loader:.svg=copy --log-level=warning --outdir=dist/collector/serve/web

lint: build test-packages
	$(BIN)/biome ci --error-on-warnings .
	$(BIN)/tsc -p bench
	clang-format --dry-run --Werror $(C_SOURCES)

format:
	$(BIN)/biome check --write .
	clang-format -i $(C_SOURCES)

vpath %.c test/support bench/veth bench/events

out/%.o: %.bpf.c $(BPF_HEADERS) | build-packages
	@mkdir -p $(@D)
	$(CLANG) $(BPF_FLAGS) -Werror -c $< -o $@

# In one translation unit, since the headers take most of the time.
out/sanitized.node: $(ADDON)
	@mkdir -p $(@D)
	printf '#include "%s"\n' native/*.cc | $(CXX) -xc++ - -std=c++17 -g1 -Wall -Wextra -Werror -fsanitize=address,undefined \
		-fno-sanitize-recover=all -shared -fPIC -DNAPI_VERSION=8 -DNAPI_CPP_EXCEPTIONS \
		-DNODE_API_SWALLOW_UNTHROWABLE_EXCEPTIONS -I. -Inode_modules/node-addon-api \
		-I$$(sed -n 's/^ *"nodedir": "\(.*\)",/\1/p' build/config.gypi)/include/node -lbpf -o $@

out/%: %.c | build-packages
	@mkdir -p $(@D)
	$(CC) $(TOOL_FLAGS) $< -o $@

# The first release, for the upgrade tests and the benchmark. It builds with the oldest compiler alone.
out/released: | node_modules/.package-lock.json build-packages test-packages
	@git cat-file -e $(RELEASED) || { echo 'The first release is built from the history: git fetch --unshallow' >&2; exit 1; }
	rm -rf $@.draft && mkdir -p $@.draft
	git archive $(RELEASED) | tar -x -C $@.draft
	ln -s ../../node_modules $@.draft/node_modules
	$(MAKE) -C $@.draft -o node_modules/.package-lock.json CLANG=$(firstword $(COMPILERS)) bpf typescript $(ADDON)
	mv $@.draft $@

TEST_TOOLS := out/wire out/tap out/endpoints out/neighbour.o out/sanitized.node out/released compilers

test: lint $(TEST_TOOLS) deb out/kernels/6.1/ready
	$(BIN)/jest
	$(INSTALL_JEST)
	$(SHORT_PASS)
	$(MAKE) test-compiler CLANG=$(lastword $(COMPILERS))
	$(MAKE) bpf

# Whole packets through what CLANG builds.
test-compiler: build $(TEST_TOOLS)
	$(BIN)/jest test/datapath --testPathIgnorePatterns compilers

# FUZZ_SEED=N gives other packets.
FUZZ_PACKETS ?= 10000000
fuzz: build lab-packages out/tap
	FUZZ_PACKETS=$(FUZZ_PACKETS) KILL_STRIDE=1 $(BIN)/jest test/datapath/fuzz test/safety/kills

# Random networks, one for each seed from SEED on.
SEED ?= 1
NETWORKS ?= 300
differential: build lab-packages out/endpoints
	DIFFERENTIAL_SEED=$(SEED) DIFFERENTIAL_NETWORKS=$(NETWORKS) $(BIN)/jest --verbose --noStackTrace test/differential

test-install: deb test-packages
	$(INSTALL_JEST)

# The datapath and lab tests on Debian's own kernels, under QEMU.
test-kernels: $(addprefix test-kernel-,$(KERNELS)) $(addprefix test-virtio-,$(KERNELS)) test-deb-guest

test-kernel-%: build test-packages out/kernels/%/ready $(TEST_TOOLS)
	test/kernels/boot.sh $* $(GUEST_JEST) test/datapath test/lab test/kernels \
		test/safety/upgrade test/safety/privilege

# A guest as one router of a lab. It starts where there is no network, so its kernel is fetched first.
test-virtio-%: build lab-packages out/kernels/%/ready
	GUEST_KERNEL=$* $(HOST_JEST) virtio

test-deb-guest: deb lab-packages out/kernels/6.1/ready out/debian
	$(HOST_JEST) package

.PRECIOUS: out/kernels/%/ready
out/kernels/%/ready: | qemu-packages
	flock /var/lib/apt test/kernels/fetch.sh $* $(@D)

# The least Debian 12 that boots, from the sources that this machine's apt uses.
out/debian: | qemu-packages
	$(call install,mmdebstrap)
	rm -rf $@.draft
	mmdebstrap --quiet --variant=apt --include=systemd-sysv,udev,kmod,iproute2 \
		bookworm $@.draft $(wildcard /etc/apt/sources.list /etc/apt/sources.list.d/debian.sources)
	mv $@.draft $@

bench-tools: build lab-packages out/rig.o out/fill.o out/load out/listener
	$(BIN)/tsc -p bench

# ARGS=--help lists the options. out/bench/agent.js, changes.js, collector.js and summaries.js are run by themselves.
bench: bench-tools out/released
	node out/bench/main.js $(ARGS)

# Seeded faults in a routed fabric, and what the collector makes of them.
FAULTS ?= 100
accuracy: bench-tools
	$(call install,bird2)
	node out/bench/accuracy/main.js --seed $(SEED) --faults $(FAULTS)

demo: build lab-packages
	node dist/cli/main.js demo

clean:
	rm -rf build dist out
