import Qattn.Gates

/-!
# The two softmaxes

The cosine-squared softmax of angles is the exponential softmax of scores inside the simplex. Only the
former reaches the boundary.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] [RealFunctions K] {n j : Nat}

def softmax (n : Nat) (z : Nat → K) : Nat → K := normalize n fun j => exp (z j)

def cosineSoftmax (n : Nat) (θ : Nat → K) : Nat → K := normalize n fun j => cos (θ j / 2) ^ 2

def scoreToAngle (z : K) : K := 2 * arccos (exp (z / 2))

def angleToScore (θ : K) : K := 2 * log (cos (θ / 2))

/-- The amplitudes that `cosine_softmax_register` loads, for angles in `[0, π]`. -/
def softmaxRegister (n : Nat) (θ : Nat → K) (j : Nat) : K :=
  cos (θ j / 2) / sqrt (∑ l < n, cos (θ l / 2) ^ 2)

theorem register_reads_cosine_softmax (θ : Nat → K) : softmaxRegister n θ j ^ 2 = cosineSoftmax n θ j := by
  have := sqrt_sq (sum_nonneg (n := n) (f := fun l => cos (θ l / 2) ^ 2) fun _ _ => sq_nonneg)
  unfold softmaxRegister cosineSoftmax normalize
  grind

theorem softmax_pos (z : Nat → K) (hj : j < n) : 0 < softmax n z j :=
  div_pos (exp_pos _) (sum_pos (by omega) fun _ _ => exp_pos _)

theorem softmax_isDistribution (z : Nat → K) (hn : 0 < n) : IsDistribution n (softmax n z) :=
  normalize_isDistribution (fun _ _ => Preorder.le_of_lt (exp_pos _)) (sum_pos hn fun _ _ => exp_pos _)

/-- A shift of the whole row changes no weight. -/
theorem softmax_shift (z : Nat → K) (top : K) (hj : j < n) :
    softmax n (fun l => z l - top) j = softmax n z j := by
  refine normalize_scale (Preorder.ne_of_gt (exp_pos (-top))) (fun l _ => ?_) hj
  rw [← exp_add, show -top + z l = z l - top by grind]

theorem cos_scoreToAngle {z : K} (hz : z ≤ 0) : cos (scoreToAngle z / 2) = exp (z / 2) := by
  rw [show scoreToAngle z / 2 = arccos (exp (z / 2)) by grind [scoreToAngle]]
  exact cos_arccos (Preorder.le_of_lt (exp_pos _)) (exp_le_one_iff.2 (by grind))

theorem cos_sq_scoreToAngle {z : K} (hz : z ≤ 0) : cos (scoreToAngle z / 2) ^ 2 = exp z := by
  rw [cos_scoreToAngle hz, exp_half_sq]

theorem exp_half_angleToScore {θ : K} (h : 0 ≤ θ ∧ θ < pi) : exp (angleToScore θ / 2) = cos (θ / 2) := by
  rw [show angleToScore θ / 2 = log (cos (θ / 2)) by grind [angleToScore]]
  exact exp_log (cos_pos (by grind) (by grind))

/-- The two maps undo each other, between the scores up to 0 and the angles in `[0, π)`. -/
theorem score_angle_bijection :
    (∀ z : K, z ≤ 0 → (0 ≤ scoreToAngle z ∧ scoreToAngle z < pi) ∧ angleToScore (scoreToAngle z) = z) ∧
    (∀ θ : K, 0 ≤ θ ∧ θ < pi → angleToScore θ ≤ 0 ∧ scoreToAngle (angleToScore θ) = θ) := by
  constructor
  · intro z hz
    have positive := exp_pos (z / 2)
    have range := arccos_range (Preorder.le_of_lt positive) (exp_le_one_iff.2 (by grind))
    have not_pi : scoreToAngle z ≠ pi := fun h => by
      have := cos_scoreToAngle hz
      rw [h, cos_half_pi] at this
      grind
    have inside : 0 ≤ scoreToAngle z ∧ scoreToAngle z < pi := by grind [scoreToAngle]
    have := exp_injective ((exp_half_angleToScore inside).trans (cos_scoreToAngle hz))
    exact ⟨inside, by grind⟩
  · intro θ h
    have := exp_le_one_iff.1 (exp_half_angleToScore h ▸ cos_le_one (θ / 2))
    refine ⟨by grind, ?_⟩
    rw [scoreToAngle, exp_half_angleToScore h, arccos_cos (by grind) (by grind)]
    grind

/-- Any row of scores, less a bound such as its maximum, gives angles with the same softmax. -/
theorem softmaxes_agree (z : Nat → K) {top : K} (h : ∀ l < n, z l ≤ top) (hj : j < n) :
    cosineSoftmax n (fun l => scoreToAngle (z l - top)) j = softmax n z j := by
  rw [← softmax_shift z top hj]
  exact normalize_congr (fun l hl => cos_sq_scoreToAngle (by have := h l hl; grind)) hj

/-- Conversely, any row of angles short of `π` gives scores with the same softmax. -/
theorem softmaxes_agree_from_angles (θ : Nat → K) (h : ∀ l < n, 0 ≤ θ l ∧ θ l < pi) (hj : j < n) :
    softmax n (fun l => angleToScore (θ l)) j = cosineSoftmax n θ j :=
  normalize_congr (fun l hl => by rw [← exp_half_sq, exp_half_angleToScore (h l hl)]) hj

/-- In a row that has any weight, an angle of `π` gets exactly none, and the rest still sum to 1. -/
theorem angle_pi_gives_zero (θ : Nat → K) (hj : θ j = pi) {l : Nat} (hl : l < n) (h : 0 ≤ θ l ∧ θ l < pi) :
    cosineSoftmax n θ j = 0 ∧ IsDistribution n (cosineSoftmax n θ) := by
  constructor
  · simp only [cosineSoftmax, normalize, hj, cos_half_pi]
    grind
  · have := sq_pos (Preorder.ne_of_gt (cos_pos (t := θ l / 2) (by grind) (by grind)))
    have := le_sum (f := fun l => cos (θ l / 2) ^ 2) (fun _ _ => sq_nonneg) hl
    exact normalize_isDistribution (fun _ _ => sq_nonneg) (by grind)

/-- Angles in `[0, π]` reach every point of the closed simplex. -/
theorem angles_reach_the_simplex {p : Nat → K} (h : IsDistribution n p) :
    ∃ θ : Nat → K, ∀ j < n, (0 ≤ θ j ∧ θ j ≤ pi) ∧ cosineSoftmax n θ j = p j := by
  have bounds (j) (hj : j < n) : 0 ≤ lift p j ∧ lift p j ≤ 1 :=
    ⟨sqrt_nonneg (h.nonneg j hj), le_one_of_sq_le_one (lift_sq h hj ▸ h.total ▸ le_sum h.nonneg hj)⟩
  have weight (j) (hj : j < n) : cos (2 * arccos (lift p j) / 2) ^ 2 = p j := by
    rw [show 2 * arccos (lift p j) / 2 = arccos (lift p j) by grind,
      cos_arccos (bounds j hj).1 (bounds j hj).2, lift_sq h hj]
  refine ⟨fun j => 2 * arccos (lift p j), fun j hj => ⟨?_, ?_⟩⟩
  · have := arccos_range (bounds j hj).1 (bounds j hj).2
    grind
  · rw [cosineSoftmax, normalize_congr weight hj, normalize, h.total]
    grind

/-- A distribution with a zero comes from some angles, and from no scores. -/
theorem only_angles_reach_the_boundary {p : Nat → K} (h : IsDistribution n p) (hj : j < n) (zero : p j = 0) :
    (∃ θ : Nat → K, ∀ l < n, (0 ≤ θ l ∧ θ l ≤ pi) ∧ cosineSoftmax n θ l = p l) ∧
    ∀ z : Nat → K, softmax n z j ≠ p j :=
  ⟨angles_reach_the_simplex h, fun z => zero ▸ Preorder.ne_of_gt (softmax_pos z hj)⟩

end Qattn
