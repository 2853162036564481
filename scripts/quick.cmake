# For scripts/run. No pull is unpacked, so zlib-ng can do without its code for newer processors, which is slow to compile.
set(WITH_SSSE3 OFF CACHE BOOL "")
set(WITH_CRC32_CHORBA OFF CACHE BOOL "")
