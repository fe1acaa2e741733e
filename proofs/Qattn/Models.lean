import Qattn.Layer

/-!
# The hypotheses can hold

The rationals are an ordered field, and every ordered field has data of each kind that the theorems ask
for. `RealFunctions` alone has no model here.
-/

namespace Qattn.Models
open Lean.Grind

instance : OrderedField Rat where

variable {K : Type} [OrderedField K] {d : Nat}

def identity (a b : Nat) : K := if b = a then 1 else 0

theorem uniform_isDistribution (hd : 0 < d) : IsDistribution d fun _ => 1 / (d : K) where
  nonneg _ _ := div_nonneg (by grind) OrderedRing.natCast_nonneg
  total := by
    rw [sum_const, CommSemiring.mul_comm]
    exact Field.div_mul_cancel (Preorder.ne_of_gt (cast_pos hd))

/-- A corner of the simplex, which is on its boundary for `d > 1`. -/
theorem corner_isDistribution {a : Nat} (ha : a < d) : IsDistribution d (identity (K := K) a) where
  nonneg _ _ := by grind [identity]
  total := sum_single (f := fun _ => 1) ha

theorem uniform_isStochastic (hd : 0 < d) : IsStochastic d d fun _ _ => 1 / (d : K) :=
  fun _ _ => uniform_isDistribution hd

theorem identity_isOrthogonal : IsOrthogonal d (identity (K := K)) := fun a ha b _ => by
  rw [← sum_single (f := fun _ => if b = a then 1 else 0) ha]
  exact sum_congr (by grind [identity])

/-- The rotation of the plane whose cosine is 3/5 and whose sine is 4/5. -/
def turn (a b : Nat) : K := if a = b then 3 / 5 else if a = 0 then -4 / 5 else 4 / 5

theorem turn_row_is_unit : dot 2 (turn 0) (turn 0) = (1 : K) := by
  simp only [dot, sum, turn]
  grind

theorem turn_isOrthogonal : IsOrthogonal 2 (turn (K := K)) := by
  simp [IsOrthogonal, Nat.forall_lt_succ_right, gram, sum, turn]
  grind

/-- Weights that turn a token and then double its first feature. -/
def stretch (a b : Nat) : K := (if a = 0 then 2 else 1) * turn a b

/-- The decompositions for `stretch` as the queries' weights, and the identity as the keys'. -/
def scoreCircuits : ScoreCircuits 2 2 (stretch (K := K)) identity where
  pair := {
    scale := 2, singular := fun k => if k = 0 then 1 else 1 / 2, left := turn, right := identity
    scale_pos := by grind
    singular_range := fun _ _ => by split <;> grind
    left_orthogonal := turn_isOrthogonal, right_orthogonal := identity_isOrthogonal
    product := by simp [Nat.forall_lt_succ_right, gram, sum, stretch, turn, identity]; grind }
  query := {
    scale := 4, singular := fun k => if k = 0 then 1 else 1 / 4, left := turn, right := turn
    scale_pos := by grind
    singular_range := fun _ _ => by split <;> grind
    left_orthogonal := turn_isOrthogonal, right_orthogonal := turn_isOrthogonal, symmetric := rfl
    product := by simp [Nat.forall_lt_succ_right, gram, sum, stretch, turn]; grind }
  key := {
    scale := 1, singular := fun _ => 1, left := identity, right := identity
    scale_pos := by grind
    singular_range := by grind
    left_orthogonal := identity_isOrthogonal, right_orthogonal := identity_isOrthogonal, symmetric := rfl
    product := fun _ _ _ _ => by simp only [gram, Semiring.mul_one, Semiring.one_mul] }

end Qattn.Models
