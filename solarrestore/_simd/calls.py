"""Two ways for kernels to call each other that keep a first run short.

numba optimises a kernel and turns it into machine code, and then does both again within every
kernel that calls it, at every depth. Here each piece of code goes through that once: a small one
as part of its caller, and a large one on its own.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import cgutils, compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.extending import intrinsic


class _Unfinished(JITCodeLibrary):
    """Code that only goes into its callers, so that they alone optimise and assemble it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a function as a part of the kernels that call it. Python cannot call it."""

    @cache
    def compiled_for(kinds: tuple[Any, ...]) -> Any:
        flags = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt, flags.error_model = True, "numpy"
        typing, target = cpu_target.typing_context, cpu_target.target_context
        library = _Unfinished(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, kinds, None, flags, {}, library)

    @intrinsic
    def call(_: Any, *kinds: Any) -> Any:
        # A constant among the arguments would otherwise get a version of its own.
        compiled = compiled_for(tuple(map(types.unliteral, kinds)))

        def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            context.add_linking_libs([compiled.library])
            values = cgutils.unpack_tuple(builder, arguments[0])
            return context.call_internal(builder, compiled.fndesc, compiled.signature, values)

        return _with_packed_arguments(compiled.signature), generate

    return call


def by_address(function: Any, *kinds: Any) -> Any:
    """Compile a kernel for some types now, and return a way for others to call that one copy.

    The callers know it by a name, which each process ties to its address anew. So they can be
    cached.
    """
    function.compile(kinds)
    compiled, name = function.overloads[kinds], f"{function.__module__}.{function.__name__}"
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    binding.add_symbol(name, address)
    returned = compiled.signature.return_type

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        convention, values = context.call_conv, cgutils.unpack_tuple(builder, arguments[0])
        kind = convention.get_function_type(returned, kinds)
        callee = cgutils.get_or_insert_function(builder.module, kind, name)
        status, outcome = convention.call_function(builder, callee, returned, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return outcome

    @intrinsic
    def call(_: Any, *given: Any) -> Any:
        return _with_packed_arguments(compiled.signature), generate

    return call


def _with_packed_arguments(signature: Any) -> Any:
    """Return a signature as numba wants it for a function of ``*arguments``."""
    return signature.return_type(types.StarArgTuple.from_types(signature.args))
