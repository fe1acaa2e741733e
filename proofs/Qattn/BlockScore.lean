import Qattn.HadamardTest

/-!
# The block score with one ancilla

Write `w_qᵀ w_k = scale · U S Vᵀ`. `block_hadamard_test` applies `Uᵀ` to the query's token or `Vᵀ` to the
key's, as the test qubit chooses, and leaves one ancilla in 0 with the amplitude `sqrt(S)`. `norm_circuit`
does the same to one token, for `wᵀ w`. Both are modelled in their form with `synthesize=False`.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {r d : Nat} {M Wq Wk W : Nat → Nat → K}

/-- A singular value decomposition of `M`, scaled so that no singular value passes 1. Every real matrix has
one. That is not proved here: the theorems take it as an argument. -/
structure Decomposition (d : Nat) (M : Nat → Nat → K) where
  scale : K
  singular : Nat → K
  /-- `Uᵀ` and `Vᵀ`, whose rows are the singular vectors. -/
  (left right : Nat → Nat → K)
  scale_pos : 0 < scale
  singular_range : ∀ k < d, 0 ≤ singular k ∧ singular k ≤ 1
  left_orthogonal : IsOrthogonal d left
  right_orthogonal : IsOrthogonal d right
  product : ∀ a < d, ∀ b < d, M a b = scale * ∑ k < d, left k a * singular k * right k b

/-- A decomposition into eigenvectors, as `wᵀ w` has. -/
structure Spectrum (d : Nat) (M : Nat → Nat → K) extends Decomposition d M where
  symmetric : right = left

theorem Decomposition.form (D : Decomposition d M) (u v : Nat → K) :
    dot d u (mulVec d M v) =
      D.scale * ∑ k < d, D.singular k * mulVec d D.left u k * mulVec d D.right v k := by
  let scaled k b := D.scale * D.singular k * D.right k b
  have entries : dot d u (mulVec d M v) = dot d u (mulVec d (gram d D.left scaled) v) :=
    sum_congr fun a ha => congrArg _ <| sum_congr fun b hb => by
      rw [D.product a ha b hb, mul_sum]
      exact congrArg (· * v b) (sum_congr (by grind))
  rw [entries, ← dot_mulVec_mulVec]
  refine sum_factor _ _ fun k _ => ?_
  have : mulVec d scaled v k = D.scale * D.singular k * mulVec d D.right v k := sum_factor _ _ (by grind)
  grind

variable [RealFunctions K]

/-- The state of `(ancilla, data)` after a change of basis and the ancilla's rotation. -/
def attenuated (d : Nat) (basis : Nat → Nat → K) (singular u : Nat → K) (ancilla : Bool) (k : Nat) : K :=
  sqrt (if ancilla then 1 - singular k else singular k) * mulVec d basis u k

/-- The probability of one reading of the ancilla and the test qubit. -/
def blockReads (D : Decomposition d M) (u v : Nat → K) (ancilla test : Bool) : K :=
  testReads d (attenuated d D.left D.singular u ancilla) (attenuated d D.right D.singular v ancilla) test

/-- The probability that the ancilla of the norm circuit reads 0. -/
def normReads (D : Spectrum d M) (u : Nat → K) : K := ∑ k < d, attenuated d D.left D.singular u false k ^ 2

theorem Decomposition.attenuated_overlap (D : Decomposition d M) (u v : Nat → K) :
    dot d (attenuated d D.left D.singular u false) (attenuated d D.right D.singular v false) =
      dot d u (mulVec d M v) / D.scale := by
  have nonzero := Preorder.ne_of_gt D.scale_pos
  rw [D.form, CommSemiring.mul_comm, ← Field.div_mul, Field.div_mul_cancel nonzero]
  refine sum_congr fun k hk => ?_
  have := sqrt_sq (D.singular_range k hk).1
  simp only [attenuated, Bool.false_eq_true, if_false]
  grind

/-- `P(ancilla = 0, test = 0) - P(ancilla = 0, test = 1)` is the overlap of the projections, over the scale. -/
theorem block_score (D : Decomposition d (gram r Wq Wk)) (u v : Nat → K) :
    blockReads D u v false false - blockReads D u v false true =
      dot r (mulVec d Wq u) (mulVec d Wk v) / D.scale := by
  rw [dot_mulVec_mulVec, ← D.attenuated_overlap]
  exact test_gives_overlap _ _

/-- The norm circuit reads 0 with the squared norm of the projection, over the scale. -/
theorem block_norm (D : Spectrum d (gram r W W)) (u : Nat → K) :
    normReads D u = dot r (mulVec d W u) (mulVec d W u) / D.scale := by
  rw [dot_mulVec_mulVec, ← D.attenuated_overlap, D.symmetric]
  exact sum_sq _

theorem attenuated_keeps_norm {basis : Nat → Nat → K} {s : Nat → K} (orthogonal : IsOrthogonal d basis)
    (range : ∀ k < d, 0 ≤ s k ∧ s k ≤ 1) (u : Nat → K) :
    dot d (attenuated d basis s u false) (attenuated d basis s u false) +
      dot d (attenuated d basis s u true) (attenuated d basis s u true) = dot d u u := by
  rw [← orthogonal.keeps_dot u u, dot, dot, ← sum_add]
  refine sum_congr fun k hk => ?_
  have := sqrt_sq (range k hk).1
  have := sqrt_sq (a := 1 - s k) (by have := range k hk; grind)
  simp only [attenuated, Bool.false_eq_true, if_true, if_false]
  clear range
  grind

/-- One ancilla is enough: its readings and the test qubit's take up all the probability. -/
theorem block_readings_sum_to_one (D : Decomposition d M) {u v : Nat → K} (hu : dot d u u = 1)
    (hv : dot d v v = 1) :
    blockReads D u v false false + blockReads D u v false true +
      blockReads D u v true false + blockReads D u v true true = 1 := by
  have := attenuated_keeps_norm D.left_orthogonal D.singular_range u
  have := attenuated_keeps_norm D.right_orthogonal D.singular_range v
  simp only [blockReads, testReads_eq]
  grind

end Qattn
