import Qattn.Gates

/-!
# The Hadamard test

A test qubit between two Hadamard gates chooses which of two vectors the data holds.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] [RealFunctions K] {d : Nat}

/-- The probability that the test qubit reads `test`, where its two branches leave `u` and `v`. -/
def testReads (d : Nat) (u v : Nat → K) (test : Bool) : K :=
  ∑ a < d, hadamard (fun t => hadamard fresh t * if t then v a else u a) test ^ 2

/-- The mean of a reading that counts as 1 for a 0, and as -1 for a 1. -/
def testMean (d : Nat) (u v : Nat → K) : K := testReads d u v false - testReads d u v true

theorem testReads_eq (u v : Nat → K) (test : Bool) :
    testReads d u v test = (dot d u u + dot d v v) / 4 + (if test then -1 else 1) * dot d u v / 2 := by
  have half := sqrt_half_sq (K := K)
  have : testReads d u v test = ∑ a < d, (1 / 2 * u a + (if test then -1 else 1) / 2 * v a) ^ 2 :=
    sum_congr fun a _ => congrArg (· ^ 2) (by cases test <;> simp only [hadamard, fresh] <;> grind)
  rw [this, sum_sq_combination]
  cases test <;> grind

/-- The mean is the overlap, whether or not the vectors are normalised. -/
theorem test_gives_overlap (u v : Nat → K) : testMean d u v = dot d u v := by
  simp only [testMean, testReads_eq]
  grind

/-- For two states, the test reads 0 with probability `(1 + z) / 2`, and else 1. -/
theorem hadamard_test_reads {u v : Nat → K} (hu : dot d u u = 1) (hv : dot d v v = 1) :
    testReads d u v false = (1 + dot d u v) / 2 ∧ testReads d u v true = 1 - (1 + dot d u v) / 2 := by
  simp only [testReads_eq, hu, hv]
  grind

end Qattn
