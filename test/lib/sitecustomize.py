"""Python loads this file as it starts, which it does hundreds of times in the tests.

A quarter of each start would go into searching the frameworks' modules for garbage.
"""
import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)
