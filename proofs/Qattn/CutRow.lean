import Qattn.Residual
import Qattn.Values

/-!
# A cut row equals the whole row

The whole row is one circuit. The cut row runs each load as a circuit of its own: a shot of the softmax
register chooses a token's circuit, whose shot chooses a column's circuit, whose shot is the value. The host
tosses the gate. Both give every function of the readings the same mean, and so have one joint distribution.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {n d : Nat}

/-- Measure a register of `n` amplitudes, and take the mean of what follows from its reading. -/
def shot (n : Nat) (amplitudes next : Nat → K) : K := ∑ j < n, amplitudes j ^ 2 * next j

variable [RealFunctions K]

/-- The amplitudes of `row_circuit`, for the softmax register's `a` and the row's own token `i`. -/
def wholeRow (η : K) (a : Nat → K) (x W : Nat → Nat → K) (i j m : Nat) : Bool → Nat → Nat → K :=
  gated η (lift (x i)) (valueChannel a x W j m)

/-- For any function `f` of the source and the output, the mean over the whole circuit's readings is the
mean over a chain of small circuits. -/
theorem cut_row_equals_whole_row (η : K) (a : Nat → K) (x W : Nat → Nat → K) (i : Nat) (f : Nat → Nat → K) :
    ∑ j < n, ∑ m < d, ∑ v < d, ∑ r < d,
        (wholeRow η a x W i j m false r v ^ 2 * f j (pick false r v) +
          wholeRow η a x W i j m true r v ^ 2 * f j (pick true r v)) =
      shot n a fun j =>
        shot d (lift (x j)) fun m =>
          shot d (lift (transpose W m)) fun v =>
            shot d (lift (x i)) fun r => cos (η / 2) ^ 2 * f j r + sin (η / 2) ^ 2 * f j v := by
  simp only [shot, mul_sum]
  refine sum_congr fun j _ => sum_congr fun m _ => sum_congr fun v _ => sum_congr fun r _ => ?_
  simp only [wholeRow, gated, valueChannel, ry_fresh, pick, Bool.false_eq_true, if_true, if_false]
  grind

/-- The probability of the high part `b` of a reading, where the low part has `width` values. -/
def highChance (width : Nat) (p : Nat → K) (b : Nat) : K := ∑ i < width, p (b * width + i)

/-- A wide register may be cut too: a load of its high bits chooses a load of its low bits. -/
theorem cut_register_equals_whole_register {count width : Nat} {p : Nat → K}
    (h : IsDistribution (count * width) p) (f : Nat → K) :
    shot (count * width) (lift p) f =
      shot count (lift (highChance width p)) fun b =>
        shot width (lift (normalize width fun i => p (b * width + i))) fun i => f (b * width + i) := by
  rw [shot, sum_runs]
  refine sum_congr fun b hb => sum_factor _ _ fun i hi => ?_
  have nonneg (i) (hi : i < width) : 0 ≤ p (b * width + i) :=
    h.nonneg _ (by have := Nat.mul_le_mul_right width (Nat.succ_le_of_lt hb); grind)
  have own := nonneg i hi
  have total := sum_nonneg nonneg
  -- A high part of probability 0 has no low distribution, but then each of its entries is 0.
  have part : p (b * width + i) ≤ _ := le_sum nonneg hi
  simp only [lift, highChance, normalize, sqrt_sq own, sqrt_sq total, sqrt_sq (div_nonneg own total)]
  clear nonneg
  by_cases empty : ∑ i < width, p (b * width + i) = 0
  · rw [show p (b * width + i) = 0 by grind]
    grind
  · grind

end Qattn
