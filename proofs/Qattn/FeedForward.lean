import Qattn.HadamardTest

/-!
# The feed-forward weights

`feedforward_register` starts even over the sources, measures `m` Hadamard tests of the query against the
source's key, and keeps the shot with probability `table k` after `k` zeros. The qubits are reset between
tests, so given the source the readings are independent. The branches that look up the table are not modelled.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {n d : Nat}

/-- The mean of `f` over all `2^m` lists of independent readings, where `chance` is that of one reading. -/
def meanOverReadings (chance : Bool → K) : Nat → (List Bool → K) → K
  | 0, f => f []
  | m + 1, f =>
    chance false * meanOverReadings chance m (fun rest => f (false :: rest)) +
      chance true * meanOverReadings chance m (fun rest => f (true :: rest))

/-- The binomial coefficients, by Pascal's triangle. -/
def choose : Nat → Nat → Nat
  | _, 0 => 1
  | 0, _ + 1 => 0
  | m + 1, k + 1 => choose m k + choose m (k + 1)

def bernsteinBasis (m k : Nat) (p : K) : K := choose m k * p ^ k * (1 - p) ^ (m - k)

/-- The Bernstein polynomial of degree `m` with the coefficients `table`. -/
def bernstein (m : Nat) (table : Nat → K) (p : K) : K := ∑ k < (m + 1), table k * bernsteinBasis m k p

theorem choose_eq_zero {m k : Nat} (h : m < k) : choose m k = 0 := by
  fun_induction choose m k <;> grind

theorem bernsteinBasis_succ (m k : Nat) (p : K) :
    bernsteinBasis (m + 1) (k + 1) p = p * bernsteinBasis m k p + (1 - p) * bernsteinBasis m (k + 1) p := by
  simp only [bernsteinBasis, choose, Nat.add_sub_add_right, Semiring.natCast_add, Semiring.pow_succ]
  by_cases h : k < m
  · rw [show m - k = m - (k + 1) + 1 by omega, Semiring.pow_succ]
    grind
  · rw [choose_eq_zero (k := k + 1) (by omega), Semiring.natCast_zero]
    grind

/-- De Casteljau's recursion. -/
theorem bernstein_succ (m : Nat) (table : Nat → K) (p : K) :
    bernstein (m + 1) table p = p * bernstein m (fun k => table (k + 1)) p + (1 - p) * bernstein m table p := by
  have padded : bernstein m table p = ∑ k < (m + 1 + 1), table k * bernsteinBasis m k p := by
    rw [sum, ← bernstein, bernsteinBasis, choose_eq_zero (Nat.lt_succ_self m), Semiring.natCast_zero]
    grind
  have first : bernsteinBasis (m + 1) 0 p = (1 - p) * bernsteinBasis m 0 p := by
    simp only [bernsteinBasis, choose, Nat.sub_zero, Semiring.pow_succ]
    grind
  have rest : ∑ k < (m + 1), table (k + 1) * bernsteinBasis (m + 1) (k + 1) p =
      p * bernstein m (fun k => table (k + 1)) p +
        (1 - p) * ∑ k < (m + 1), table (k + 1) * bernsteinBasis m (k + 1) p := by
    rw [bernstein, mul_sum, mul_sum, ← sum_add]
    exact sum_congr fun k _ => by rw [bernsteinBasis_succ]; grind
  rw [padded, sum_first, bernstein, sum_first, first, rest]
  grind

theorem mean_of_table {chance : Bool → K} {p : K} (h : chance false = p ∧ chance true = 1 - p) (m : Nat)
    (table : Nat → K) :
    meanOverReadings chance m (fun readings => table (readings.count false)) = bernstein m table p := by
  induction m generalizing table with
  | zero =>
    simp only [meanOverReadings, bernstein, bernsteinBasis, sum, choose, List.count_nil, Nat.sub_zero]
    grind
  | succ m ih =>
    rw [bernstein_succ, ← ih, ← ih, meanOverReadings, h.1, h.2]
    simp

variable [RealFunctions K]

/-- The probability that the source reads `j` and the shot is kept. -/
def feedforwardKeeps (n d m : Nat) (table query : Nat → K) (keys : Nat → Nat → K) (j : Nat) : K :=
  even n ^ 2 * meanOverReadings (testReads d query (keys j)) m fun readings => table (readings.count false)

/-- The kept shots read a source in proportion to the table's Bernstein polynomial at `(1 + z) / 2`. -/
theorem feedforward_is_bernstein (m : Nat) (table : Nat → K) {query : Nat → K} {keys : Nat → Nat → K}
    (hq : dot d query query = 1) (hk : ∀ j < n, dot d (keys j) (keys j) = 1) {j : Nat} (hj : j < n) :
    normalize n (feedforwardKeeps n d m table query keys) j =
      normalize n (fun l => bernstein m table ((1 + dot d query (keys l)) / 2)) j := by
  refine normalize_scale (c := 1 / (n : K))
    (Preorder.ne_of_gt (div_pos (by grind) (cast_pos (by omega)))) (fun l hl => ?_) hj
  rw [feedforwardKeeps, even_sq, mean_of_table (hadamard_test_reads hq (hk l hl))]

end Qattn
