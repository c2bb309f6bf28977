# As test.mk, for CFLAGS with a sanitizer.  The kernels would be several times slower, so they are built
# without, and each call's operands are checked instead.  kernels.c shows that they stay within those.
include test/test.mk

$(KERNELS): override CFLAGS = -O3 -g1 -Dkernel_in_use=unchecked_kernel -Dring_kernel_in_use=unchecked_ring_kernel
$(TESTS) $(FUZZERS) $(BUILD)/test/unit/overrun $(BUILD)/libue.o $(BUILD)/$(SONAME): $(BUILD)/test/lib/checked_kernel.o
