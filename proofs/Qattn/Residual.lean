import Qattn.Gates

/-!
# The gated residual

The coherent form adds amplitudes, and the incoherent form mixes probabilities. In the latter, picking a
register after measuring does what the controlled swaps do.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {d k : Nat}

/-- The controlled swap of two registers, on a state of `(choice, residual, value)`. -/
def controlledSwap (ψ : Bool → Nat → Nat → K) (choice : Bool) (r v : Nat) : K :=
  if choice then ψ choice v r else ψ choice r v

/-- The probability that `residual` reads `k`, with `choice` and `value` traced out. -/
def residualReads (d : Nat) (ψ : Bool → Nat → Nat → K) (k : Nat) : K :=
  ∑ v < d, (ψ false k v ^ 2 + ψ true k v ^ 2)

/-- The output that the host picks from a shot that read all three. -/
def pick (choice : Bool) (r v : Nat) : Nat := if choice then v else r

/-- The probability that the pick is `k`. -/
def pickReads (d : Nat) (ψ : Bool → Nat → Nat → K) (k : Nat) : K :=
  let chance choice := ∑ r < d, ∑ v < d, if pick choice r v = k then ψ choice r v ^ 2 else 0
  chance false + chance true

/-- The measured gate equals the controlled swaps. The state is arbitrary and need not be normalised, so
this also holds jointly with each reading of any other register, such as the source. -/
theorem pick_equals_swap (ψ : Bool → Nat → Nat → K) (hk : k < d) :
    pickReads d ψ k = residualReads d (controlledSwap ψ) k := by
  simp only [pickReads, residualReads, pick, controlledSwap, Bool.false_eq_true, if_true, if_false]
  rw [sum_comm]
  simp only [sum_single hk, sum_add]

variable [RealFunctions K]

/-- The state of `gated_residual` before any swap: the token's amplitudes `u` beside the sublayer's `y`. -/
def gated (η : K) (u y : Nat → K) (choice : Bool) (r v : Nat) : K := ry η fresh choice * u r * y v

/-- After the swaps, `residual` reads each register's distribution times the weight of the other.
`y` is not normalised where it is the part of a state that goes with one reading of other registers. -/
theorem residual_mixes (η : K) (u y : Nat → K) :
    residualReads d (controlledSwap (gated η u y)) k =
      cos (η / 2) ^ 2 * u k ^ 2 * (∑ v < d, y v ^ 2) + sin (η / 2) ^ 2 * y k ^ 2 * ∑ r < d, u r ^ 2 := by
  rw [mul_sum, mul_sum, ← sum_add]
  refine sum_congr fun v _ => ?_
  simp only [controlledSwap, gated, ry_fresh]
  grind

/-- At `η = π/2` the two have equal shares. -/
theorem even_gate : cos ((pi : K) / 2 / 2) ^ 2 = 1 / 2 ∧ sin ((pi : K) / 2 / 2) ^ 2 = 1 / 2 := by
  have double := cos_double ((pi : K) / 2 / 2)
  rw [show 2 * ((pi : K) / 2 / 2) = pi / 2 by grind, cos_half_pi] at double
  have := cos_sq_add_sin_sq ((pi : K) / 2 / 2)
  grind

/-- The state of `coherent_residual` on `(choice, data)`: `Ry(η)`, a controlled `U`, and a Hadamard gate. -/
def coherentResidual (d : Nat) (η : K) (U : Nat → Nat → K) (u : Nat → K) (choice : Bool) (a : Nat) : K :=
  let prepared c b := ry η fresh c * u b
  let controlled c := if c then mulVec d U (prepared c) else prepared c
  hadamard (fun c => controlled c a) choice

/-- Where `choice` reads 0, the data is in proportion to `cos(η/2) u + sin(η/2) U u`. -/
theorem coherent_residual_state (η : K) (U : Nat → Nat → K) (u : Nat → K) (a : Nat) :
    coherentResidual d η U u false a = sqrt (1 / 2) * (cos (η / 2) * u a + sin (η / 2) * mulVec d U u a) := by
  have linear : mulVec d U (fun b => sin (η / 2) * u b) a = sin (η / 2) * mulVec d U u a :=
    sum_factor _ _ (by grind)
  simp only [coherentResidual, hadamard, ry_fresh, Bool.false_eq_true, if_true, if_false, linear]

/-- The probability of that reading. -/
theorem coherent_residual_success (η : K) {U : Nat → Nat → K} {u : Nat → K} (hU : IsOrthogonal d U)
    (hu : dot d u u = 1) :
    ∑ a < d, coherentResidual d η U u false a ^ 2 = (1 + sin η * dot d u (mulVec d U u)) / 2 := by
  have half := sqrt_half_sq (K := K)
  have circle := cos_sq_add_sin_sq (η / 2)
  have double := sin_double (η / 2)
  rw [show 2 * (η / 2) = η by grind] at double
  rw [sum_factor (1 / 2) (fun a => (cos (η / 2) * u a + sin (η / 2) * mulVec d U u a) ^ 2)
    (fun a _ => by rw [coherent_residual_state, CommSemiring.mul_pow, half]),
    sum_sq_combination, hU.keeps_dot, hu]
  grind

end Qattn
