import Qattn.Numbers

/-!
# The rotation-CRY ansatz

The gates are those of `ansatz_rotations`, on data qubits `0` to `b - 1` and the ancilla `b`. Since `Rz` is
not real, amplitudes are complex in this file.
-/

namespace Qattn
open Lean.Grind

inductive Axis | y | z

structure Rotation where
  axis : Axis
  target : Nat
  control : Option Nat := none

def ansatzRotations (b layers : Nat) : List Rotation :=
  let turns := (List.range (b + 1)).flatMap fun q => [⟨.z, q, none⟩, ⟨.y, q, none⟩, ⟨.z, q, none⟩]
  let anchors := (List.range b).map fun q => ⟨.y, q, some b⟩
  let bricks := (List.range (b - 1)).map fun q => ⟨.y, q + 1, some q⟩
  (List.replicate layers (turns ++ anchors ++ bricks)).flatten ++ turns

structure Complex (K : Type) where
  (re im : K)

/-- An amplitude for each reading of the qubits. -/
abbrev State (K : Type) := (Nat → Bool) → Complex K

def setBit (bits : Nat → Bool) (qubit : Nat) (value : Bool) (q : Nat) : Bool :=
  if q = qubit then value else bits q

variable {K : Type} [OrderedField K] [RealFunctions K]

/-- `exp(-i θ Y / 2)` or `exp(-i θ Z / 2)` on the target, wherever the control, if any, reads 1. -/
def Rotation.apply (gate : Rotation) (θ : K) (ψ : State K) : State K := fun bits =>
  let c := cos (θ / 2)
  let s := if bits gate.target then sin (θ / 2) else -sin (θ / 2)
  let own := ψ bits
  let other := ψ (setBit bits gate.target (!bits gate.target))
  if gate.control.all bits then
    match gate.axis with
    | .y => ⟨c * own.re + s * other.re, c * own.im + s * other.im⟩
    | .z => ⟨c * own.re - s * own.im, c * own.im + s * own.re⟩
  else own

/-- Apply gates in order, gate `i` by the angle `θ i`. -/
def applyAll : List Rotation → (Nat → K) → State K → State K
  | [], _, ψ => ψ
  | gate :: rest, θ, ψ => applyAll rest (fun i => θ (i + 1)) (gate.apply (θ 0) ψ)

/-- The weights of an ansatz acting on a data state: the block in which the ancilla starts and ends in 0. -/
def ansatzWeights (b layers : Nat) (θ : Nat → K) (ψ : State K) : State K := fun bits =>
  applyAll (ansatzRotations b layers) θ (fun bits => if bits b then ⟨0, 0⟩ else ψ bits) (setBit bits b false)

theorem Rotation.apply_zero (gate : Rotation) (ψ : State K) : gate.apply 0 ψ = ψ := by
  funext bits
  simp only [Rotation.apply, show (0 : K) / 2 = 0 by grind, cos_zero, sin_zero]
  cases ψ bits
  cases gate.axis <;> grind

/-- With all angles 0, the circuit changes no state. -/
theorem ansatz_is_identity (b layers : Nat) (ψ : State K) :
    applyAll (ansatzRotations b layers) (fun _ => 0) ψ = ψ := by
  induction ansatzRotations b layers with
  | nil => rfl
  | cons gate rest ih => rw [applyAll, gate.apply_zero, ih]

/-- So its weights are the identity too. -/
theorem ansatz_weights_are_identity (b layers : Nat) (ψ : State K) {bits : Nat → Bool} (h : bits b = false) :
    ansatzWeights b layers (fun _ => 0) ψ bits = ψ bits := by
  have : setBit bits b false = bits := by funext q; grind [setBit]
  simp [ansatzWeights, ansatz_is_identity, this, h]

end Qattn
