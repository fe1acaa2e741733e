import Qattn.FeedForward

/-!
# The Poisson softmax

`poisson_register` starts even over the sources, measures `k` Hadamard tests of the query against the source's
key, and keeps the shot if all read 0. The circuits are summed over `k` with the weights of a Poisson
distribution. As in feed-forward, the readings are independent once the source is given.

An ordered field has no limits. So the sum is shown to be the exponential's series term by term, and that this
series converges to `exp` is not proved.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {n d : Nat}

def factorial : Nat → Nat
  | 0 => 1
  | k + 1 => (k + 1) * factorial k

/-- The term of degree `k` in the series of `exp x`. -/
def expTerm (x : K) (k : Nat) : K := x ^ k / (factorial k : Nat)

theorem expTerm_mul (x p : K) (k : Nat) : expTerm x k * p ^ k = expTerm (x * p) k := by
  rw [expTerm, expTerm, CommSemiring.mul_pow]
  grind

/-- The chance that `k` independent readings are all `wanted`. -/
theorem all_read (chance : Bool → K) (wanted : Bool) (k : Nat) :
    meanOverReadings chance k (fun readings => if readings.all (· == wanted) then 1 else 0) =
      chance wanted ^ k := by
  have never (m : Nat) : meanOverReadings chance m (fun _ => 0) = 0 := by
    induction m <;> grind [meanOverReadings]
  induction k with
  | zero => simp [meanOverReadings, Semiring.pow_zero]
  | succ k ih =>
    rw [meanOverReadings, Semiring.pow_succ, ← ih]
    cases wanted <;> simp [never] <;> grind

variable [RealFunctions K]

def poissonWeight (mean : K) (k : Nat) : K := exp (-mean) * expTerm mean k

/-- The probability that the source reads `j` and all `k` tests read `wanted`. -/
def poissonKeeps (n d k : Nat) (wanted : Bool) (query : Nat → K) (keys : Nat → Nat → K) (j : Nat) : K :=
  even n ^ 2 *
    meanOverReadings (testReads d query (keys j)) k fun readings => if readings.all (· == wanted) then 1 else 0

/-- With its weight, the circuit of `k` tests gives the term `k` in the series of `exp (β (1 + z))`, times a
factor that depends on neither `k` nor the source. -/
theorem poisson_term (β : K) (k : Nat) {query : Nat → K} {keys : Nat → Nat → K} {j : Nat}
    (hq : dot d query query = 1) (hk : dot d (keys j) (keys j) = 1) :
    poissonWeight (2 * β) k * poissonKeeps n d k false query keys j =
      even n ^ 2 * exp (-(2 * β)) * expTerm (β * (1 + dot d query (keys j))) k := by
  have half : β * (1 + dot d query (keys j)) = 2 * β * ((1 + dot d query (keys j)) / 2) := by grind
  rw [poissonKeeps, all_read, (hadamard_test_reads hq hk).1, half, ← expTerm_mul (2 * β), poissonWeight]
  grind

/-- Keeping the ones turns the sign of the score, which serves a negative `β`. -/
theorem poisson_term_of_ones (β : K) (k : Nat) {query : Nat → K} {keys : Nat → Nat → K} {j : Nat}
    (hq : dot d query query = 1) (hk : dot d (keys j) (keys j) = 1) :
    poissonWeight (2 * β) k * poissonKeeps n d k true query keys j =
      even n ^ 2 * exp (-(2 * β)) * expTerm (β * (1 - dot d query (keys j))) k := by
  have half : β * (1 - dot d query (keys j)) = 2 * β * (1 - (1 + dot d query (keys j)) / 2) := by grind
  rw [poissonKeeps, all_read, (hadamard_test_reads hq hk).2, half, ← expTerm_mul (2 * β), poissonWeight]
  grind

/-- The weighted sum of the first `m` circuits reads a source in proportion to the first `m` terms of the
series of `exp (β (1 + z))`. -/
theorem poisson_is_exponential_series (β : K) (m : Nat) {query : Nat → K} {keys : Nat → Nat → K}
    (hq : dot d query query = 1) (hk : ∀ j < n, dot d (keys j) (keys j) = 1) {j : Nat} (hj : j < n) :
    normalize n (fun l => ∑ k < m, poissonWeight (2 * β) k * poissonKeeps n d k false query keys l) j =
      normalize n (fun l => ∑ k < m, expTerm (β * (1 + dot d query (keys l))) k) j := by
  have start : (0 : K) < even n ^ 2 := by
    rw [even_sq]
    exact div_pos (by grind) (cast_pos (by omega))
  refine normalize_scale (c := even n ^ 2 * exp (-(2 * β)))
    (Preorder.ne_of_gt (mul_pos start (exp_pos _))) (fun l hl => ?_) hj
  exact sum_factor _ _ fun k _ => poisson_term β k hq (hk l hl)

end Qattn
