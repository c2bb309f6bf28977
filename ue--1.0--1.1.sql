\echo Use "ALTER EXTENSION ue UPDATE" to load this file. \quit
