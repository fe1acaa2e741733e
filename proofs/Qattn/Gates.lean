import Qattn.Sums

/-!
# States and gates

A state gives a real amplitude to each reading of its registers: a `Bool` for a qubit, and a `Nat` for a
wider register. The probability of a reading is the square of its amplitude.

A *load* prepares a given vector on a fresh register. It is modelled by what it does, which is to multiply
the amplitude by an entry of that vector, and not by its gates.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K]

/-- A qubit in 0. -/
def fresh (bit : Bool) : K := if bit then 0 else 1

variable [RealFunctions K]

/-- `Ry(θ)` on a qubit. For a qubit within a larger state, fix the readings of the other registers. -/
def ry (θ : K) (ψ : Bool → K) : Bool → K
  | false => cos (θ / 2) * ψ false - sin (θ / 2) * ψ true
  | true => sin (θ / 2) * ψ false + cos (θ / 2) * ψ true

/-- The Hadamard gate. -/
def hadamard (ψ : Bool → K) : Bool → K
  | false => sqrt (1 / 2) * (ψ false + ψ true)
  | true => sqrt (1 / 2) * (ψ false - ψ true)

/-- The amplitudes that encode a probability vector. -/
def lift (p : Nat → K) (a : Nat) : K := sqrt (p a)

/-- Each amplitude of a register that is spread evenly over `n` readings. -/
def even (n : Nat) : K := sqrt (1 / (n : K))

theorem ry_fresh (θ : K) (bit : Bool) : ry θ fresh bit = if bit then sin (θ / 2) else cos (θ / 2) := by
  cases bit <;> grind [ry, fresh]

theorem sqrt_half_sq : sqrt (1 / 2 : K) ^ 2 = 1 / 2 := sqrt_sq (by grind)

theorem even_sq (n : Nat) : (even n : K) ^ 2 = 1 / (n : K) :=
  sqrt_sq (div_nonneg (by grind) OrderedRing.natCast_nonneg)

theorem lift_sq {d a : Nat} {p : Nat → K} (h : IsDistribution d p) (ha : a < d) : lift p a ^ 2 = p a :=
  sqrt_sq (h.nonneg a ha)

theorem lift_is_unit {d : Nat} {p : Nat → K} (h : IsDistribution d p) : ∑ a < d, lift p a ^ 2 = 1 :=
  (sum_congr fun _ ha => lift_sq h ha).trans h.total

end Qattn
