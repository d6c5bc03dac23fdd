# distutils: sources = csrc/src/core.c
"""The core's instruction paths and status messages."""

from psi_core cimport psi_simd, psi_simd_resolve, psi_status, psi_status_message


def resolve_simd(int wanted):
    return <int>psi_simd_resolve(<psi_simd>wanted)


def status_message(int status):
    return psi_status_message(<psi_status>status).decode()
