# The test programs, over the core's own objects: make -f test/test.mk [BUILD=...] [CC=...] TARGET
include client.mk

TESTS = $(patsubst %.c,$(BUILD)/%,$(wildcard test/unit/*_test.c))
FUZZERS = $(patsubst %.c,$(BUILD)/%,$(wildcard test/fuzz/*_fuzzer.c))
CLI_PARSERS = $(filter-out %/exit.o,$(filter $(addprefix $(BUILD)/src/cli/,option% help.o csv/% io/%),$(CLI)))
KERNELS = $(filter $(addsuffix %,$(addprefix $(BUILD)/,$(wildcard src/core/*/kernel/))),$(CORE))

unit: $(TESTS) $(BUILD)/test/unit/kernels
fuzzers: $(FUZZERS)

# Callbacks have fixed signatures.
$(BUILD)/test/%.o $(BUILD)/bench/%.o: INCLUDES = -Wno-unused-parameter
$(BUILD)/test/fuzz/%.o: INCLUDES = -iquote src/cli -Wno-unused-parameter

$(BUILD)/test/unit/oracle_test: WRAP = -Wl,--wrap=family_of
$(TESTS): %: %.o $(BUILD)/test/unit/support.o $(CORE)
	$(LINK) $(WRAP) -o $@ $^ -lcmocka $(CORE_LIBS) -lm

# Without OpenSSL or cmocka, so that it cross-compiles.
$(BUILD)/test/unit/kernels: %: %.o $(BUILD)/test/unit/ring_kernels.o $(KERNELS) $(BUILD)/src/core/cpu.o $(BUILD)/src/core/error.o
	$(LINK) -o $@ $^

$(BUILD)/test/unit/constant_time: %: %.o $(BUILD)/test/lib/watched_kernel.o $(CORE)
	$(LINK) -Wl,--wrap=kernel_in_use -o $@ $^ $(CORE_LIBS)

$(BUILD)/test/unit/overrun $(BUILD)/bench/core: %: %.o $(CORE)
	$(LINK) -o $@ $^ $(CORE_LIBS)

$(FUZZERS): %: %.o $(BUILD)/test/fuzz/support.o $(CLI_PARSERS) $(CORE)
	$(LINK) -fsanitize=fuzzer -o $@ $^ -lcsv $(CORE_LIBS)

$(BUILD)/faults.so: test/lib/faults.c
	$(COMPILE) -fvisibility=default -shared -o $@ $< -ldl

-include $(wildcard $(BUILD)/test/*/*.d $(BUILD)/bench/*.d)

.PHONY: unit fuzzers
