# As test.mk, for CFLAGS with a sanitizer.  The kernels would be several times slower, so they are built
# without, and each call's operands are checked instead.  kernels.c shows that they stay within those.
include test/test.mk

$(filter $(BUILD)/src/core/lwe/kernel/%,$(CORE)): override CFLAGS = -O3 -g -Dkernel_in_use=unchecked_kernel
$(TESTS) $(FUZZERS) $(BUILD)/test/unit/overrun $(BUILD)/libue.o $(BUILD)/$(SONAME): $(BUILD)/test/lib/checked_kernel.o
