"""The ``clifford_rotations`` translation stage for Qiskit's transpiler.

Qiskit imports every installed plugin whenever it transpiles, so the compiler is imported on use.
"""

from __future__ import annotations

from qiskit.converters import circuit_to_dag, dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import PassManager, PassManagerConfig, TransformationPass
from qiskit.transpiler.preset_passmanagers.plugin import (
    PassManagerStagePlugin,
    PassManagerStagePluginManager,
)


class ToCliffordRotations(TransformationPass):
    """``to_clifford_rotations`` as a transpiler pass."""

    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Rewrite a circuit as Clifford gates and Pauli rotations.

        Args:
            dag: The circuit.

        Returns:
            A new, equivalent circuit.

        Raises:
            ValueError: If an instruction is not supported, or the circuit is past a limit.
        """
        from .rewrite import to_clifford_rotations

        return circuit_to_dag(to_clifford_rotations(dag_to_circuit(dag)), copy_operations=False)


class CliffordRotationsPlugin(PassManagerStagePlugin):
    """Translates to Clifford gates and Pauli rotations, and from those to a target's own gates."""

    def pass_manager(
        self, pass_manager_config: PassManagerConfig, optimization_level: int | None = None
    ) -> PassManager:
        """The passes of the translation stage.

        Args:
            pass_manager_config: The transpiler's settings, of which the target and the basis count.
            optimization_level: Passed on to Qiskit's translator.

        Returns:
            The rewriting, followed by Qiskit's translator if there are gates to translate to.
        """
        stage = PassManager([ToCliffordRotations()])
        target = pass_manager_config.target
        if pass_manager_config.basis_gates or (target is not None and target.operation_names):
            stage += PassManagerStagePluginManager().get_passmanager_stage(
                "translation", "translator", pass_manager_config, optimization_level
            )
        return stage
