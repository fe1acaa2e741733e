import Qattn.HadamardTest

/-!
# A tiled score equals the overlap

The features are split into `count` tiles of `width` each, padded with zeros if need be. Each tile is
normalised and has a Hadamard test of its own, and the host adds the results, weighted by the tiles' norms.
A tile of zeros has the weight 0, so its test need not run.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {count width d : Nat}

def tile (width : Nat) (u : Nat → K) (b i : Nat) : K := u (b * width + i)

def matrixTile (width : Nat) (M : Nat → Nat → K) (b c i j : Nat) : K := M (b * width + i) (c * width + j)

theorem dot_tiles (u v : Nat → K) :
    dot (count * width) u v = ∑ b < count, dot width (tile width u b) (tile width v b) := sum_runs

variable [RealFunctions K]

def norm (d : Nat) (u : Nat → K) : K := sqrt (dot d u u)

/-- The state that is loaded for a vector. -/
def direction (d : Nat) (u : Nat → K) (a : Nat) : K := u a / norm d u

/-- The weight of tile `b` in the score. -/
def tileWeight (width : Nat) (q k : Nat → K) (b : Nat) : K :=
  norm width (tile width q b) * norm width (tile width k b)

/-- The mean reading of tile `b`'s test. -/
def tileScore (width : Nat) (q k : Nat → K) (b : Nat) : K :=
  testMean width (direction width (tile width q b)) (direction width (tile width k b))

theorem norm_sq (u : Nat → K) : norm d u ^ 2 = dot d u u := sqrt_sq (dot_self_nonneg u)

theorem norm_mul_direction (u : Nat → K) {a : Nat} (ha : a < d) : u a = norm d u * direction d u a := by
  unfold direction
  by_cases zero : norm d u = 0
  · have part := le_sum (f := fun a => u a ^ 2) (fun _ _ => sq_nonneg) ha
    rw [sum_sq, ← norm_sq, zero] at part
    have := sq_pos (a := u a)
    grind
  · grind

/-- The weighted sum of the tiles' tests is the overlap. -/
theorem tiled_score_equals_overlap (q k : Nat → K) :
    ∑ b < count, tileWeight width q k b * tileScore width q k b = dot (count * width) q k := by
  rw [dot_tiles]
  refine sum_congr fun b _ => ?_
  rw [tileScore, test_gives_overlap, tileWeight]
  refine (sum_factor _ _ fun a ha => ?_).symm
  have := norm_mul_direction (tile width q b) ha
  have := norm_mul_direction (tile width k b) ha
  grind

/-- In the block form the tiles are those of the matrix, and each is tested between two unit vectors. -/
theorem tiled_block_score (M : Nat → Nat → K) (u v : Nat → K) :
    ∑ b < count, ∑ c < count, norm width (tile width u b) * norm width (tile width v c) *
        dot width (direction width (tile width u b))
          (mulVec width (matrixTile width M b c) (direction width (tile width v c))) =
      dot (count * width) u (mulVec (count * width) M v) := by
  simp only [dot, mulVec, sum_runs, mul_sum]
  refine sum_congr fun b _ => ?_
  rw [sum_comm]
  refine sum_congr fun i hi => sum_congr fun c _ => sum_congr fun j hj => ?_
  have left : u (b * width + i) = _ := norm_mul_direction (tile width u b) hi
  have right : v (c * width + j) = _ := norm_mul_direction (tile width v c) hj
  rw [left, right, matrixTile]
  grind

/-- For two states, the weights sum to at most 1. -/
theorem tile_weights_le_one {q k : Nat → K} (hq : dot (count * width) q q = 1)
    (hk : dot (count * width) k k = 1) : sum count (tileWeight width q k) ≤ 1 := by
  rw [dot_tiles] at hq hk
  have : ∑ b < count, 2 * tileWeight width q k b ≤ ∑ b < count,
      (dot width (tile width q b) (tile width q b) + dot width (tile width k b) (tile width k b)) :=
    sum_le_sum fun b _ => by
      have := sq_nonneg (a := norm width (tile width q b) - norm width (tile width k b))
      rw [← norm_sq, ← norm_sq, tileWeight]
      grind
  rw [sum_add, hq, hk, ← mul_sum] at this
  grind

/-- Give each tile a share of the shots in proportion to its weight, without rounding. A test of mean `z`
has the variance `(1 - z²) / shots`, and the left side adds those up: tiling stays within `1 / shots`. -/
theorem tiled_variance {q k : Nat → K} {shots : K} (hs : 0 < shots) (hq : dot (count * width) q q = 1)
    (hk : dot (count * width) k k = 1) :
    ∑ b < count, tileWeight width q k b ^ 2 *
        ((1 - tileScore width q k b ^ 2) / (shots * normalize count (tileWeight width q k) b)) ≤ 1 / shots := by
  have nonneg (b) : 0 ≤ tileWeight width q k b :=
    mul_nonneg (sqrt_nonneg (dot_self_nonneg _)) (sqrt_nonneg (dot_self_nonneg _))
  have bounded := tile_weights_le_one hq hk
  generalize tileWeight width q k = w, tileScore width q k = z at *
  have total : 0 ≤ sum count w := sum_nonneg fun b _ => nonneg b
  have each (b) : w b ^ 2 * ((1 - z b ^ 2) / (shots * normalize count w b)) ≤ sum count w / shots * w b := by
    have slack := mul_nonneg (mul_nonneg (div_nonneg total (Preorder.le_of_lt hs)) (nonneg b))
      (sq_nonneg (a := z b))
    have : w b ^ 2 * ((1 - z b ^ 2) / (shots * normalize count w b)) =
        sum count w / shots * w b * (1 - z b ^ 2) := by
      simp only [normalize, Field.div_eq_mul_inv, Field.inv_mul, Field.inv_inv]
      clear slack nonneg total bounded hs hq hk
      by_cases w b = 0 <;> grind
    rw [this]
    generalize sum count w / shots * w b = t at slack
    grind
  refine Std.le_trans (sum_le_sum fun b _ => each b) ?_
  rw [← mul_sum, Field.div_mul, Field.div_eq_mul_inv, Field.div_eq_mul_inv]
  refine OrderedRing.mul_le_mul_of_nonneg_right ?_ (Field.IsOrdered.inv_nonneg_iff.2 (Preorder.le_of_lt hs))
  have := OrderedRing.mul_le_mul_of_nonneg_left bounded total
  grind

end Qattn
