import Qattn.Softmax

/-!
# The softmax by post-selection

`postselect_register` starts even over `n` sources. Each stage turns a fresh flag by an angle that the source
chooses, and a shot is kept if every flag reads 0.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] [RealFunctions K] {n j L : Nat} {weight z : Nat → K} {top : K}

/-- The amplitude of source `j` with all flags in 0, after some stages. Stage `l` turns by `θ l j`. -/
def survivor (n : Nat) (θ : Nat → Nat → K) (j : Nat) : Nat → K
  | 0 => even n
  | l + 1 => ry (θ l j) (fun flag => survivor n θ j l * fresh flag) false

/-- The angles of `stage_angles`, where `top` is at least each score of the row. -/
def stageAngles (weight z : Nat → K) (top : K) (l j : Nat) : K := scoreToAngle (weight l * (z j - top))

theorem survivor_sq (hw : ∀ l < L, 0 ≤ weight l) (hz : z j ≤ top) :
    survivor n (stageAngles weight z top) j L ^ 2 = 1 / (n : K) * exp (sum L weight * (z j - top)) := by
  induction L with
  | zero => rw [survivor, sum, Semiring.zero_mul, exp_zero, even_sq, Semiring.mul_one]
  | succ L ih =>
    have earlier := ih fun l hl => hw l (by omega)
    have last : cos (stageAngles weight z top L j / 2) ^ 2 = exp (weight L * (z j - top)) :=
      cos_sq_scoreToAngle (OrderedRing.mul_nonpos_of_nonneg_of_nonpos (hw L (by omega)) (by grind))
    rw [sum, Semiring.right_distrib, exp_add, ← Semiring.mul_assoc, ← earlier, ← last]
    simp only [survivor, ry, fresh]
    grind

/-- The kept shots follow the softmax whose inverse temperature is the sum of the stages' weights. -/
theorem stages_add_up (hw : ∀ l < L, 0 ≤ weight l) (hz : ∀ j < n, z j ≤ top) (hj : j < n) :
    normalize n (fun j => survivor n (stageAngles weight z top) j L ^ 2) j =
      softmax n (fun j => sum L weight * z j) j := by
  rw [← softmax_shift _ (sum L weight * top) hj]
  refine normalize_scale (c := 1 / (n : K))
    (Preorder.ne_of_gt (div_pos (by grind) (cast_pos (by omega)))) (fun i hi => ?_) hj
  rw [survivor_sq hw (hz i hi)]
  congr 2
  grind

/-- `L` rounds of weight 1 give the inverse temperature `L`. -/
theorem rounds_are_inverse_temperature (hz : ∀ j < n, z j ≤ top) (hj : j < n) :
    normalize n (fun j => survivor n (stageAngles (fun _ => 1) z top) j L ^ 2) j =
      softmax n (fun j => L * z j) j := by
  rw [stages_add_up (by grind) hz hj, sum_const, Semiring.mul_one]

/-- The share of shots that are kept is the partition function of the shifted row, over `n`. -/
theorem kept_share (hw : ∀ l < L, 0 ≤ weight l) (hz : ∀ j < n, z j ≤ top) :
    ∑ j < n, survivor n (stageAngles weight z top) j L ^ 2 =
      1 / (n : K) * ∑ j < n, exp (sum L weight * (z j - top)) :=
  sum_factor _ _ fun j hj => survivor_sq hw (hz j hj)

end Qattn
