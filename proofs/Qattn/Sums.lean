import Qattn.Numbers

/-!
# Sums, vectors and matrices

A vector of length `d` is a function on `Nat` of which only the entries below `d` are read, and a matrix is
a function of a row and a column. So sizes are arbitrary, and need not be powers of two.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {n m d : Nat} {f g : Nat → K}

def sum (n : Nat) (f : Nat → K) : K :=
  match n with
  | 0 => 0
  | n + 1 => sum n f + f n

notation "∑ " i:max " < " n:max ", " term:67 => sum n fun i => term

theorem sum_congr (h : ∀ i < n, f i = g i) : sum n f = sum n g := by
  induction n <;> grind [sum]

theorem sum_zero : ∑ _ < n, (0 : K) = 0 := by
  induction n <;> grind [sum]

theorem sum_const (c : K) : ∑ _ < n, c = n * c := by
  induction n <;> grind [sum]

theorem sum_add : ∑ i < n, (f i + g i) = sum n f + sum n g := by
  induction n <;> grind [sum]

theorem sum_sub : ∑ i < n, (f i - g i) = sum n f - sum n g := by
  induction n <;> grind [sum]

theorem mul_sum (c : K) : c * sum n f = ∑ i < n, c * f i := by
  induction n <;> grind [sum]

theorem sum_mul (c : K) : sum n f * c = ∑ i < n, f i * c := by
  induction n <;> grind [sum]

theorem sum_div (c : K) : sum n f / c = ∑ i < n, f i / c := by
  simp only [Field.div_eq_mul_inv, sum_mul]

/-- Take a common factor out of a sum. -/
theorem sum_factor (c : K) (g : Nat → K) (h : ∀ i < n, f i = c * g i) : sum n f = c * sum n g := by
  rw [mul_sum, sum_congr h]

theorem sum_comm (f : Nat → Nat → K) : ∑ i < n, ∑ j < m, f i j = ∑ j < m, ∑ i < n, f i j := by
  induction n with
  | zero => simp only [sum, sum_zero]
  | succ n ih => simp only [sum, sum_add, ih]

theorem sum_single {k : Nat} (hk : k < n) : ∑ i < n, (if i = k then f i else 0) = f k := by
  have any (n : Nat) : ∑ i < n, (if i = k then f i else 0) = if k < n then f k else 0 := by
    clear hk
    induction n <;> grind [sum]
  rw [any, if_pos hk]

theorem sum_first : sum (n + 1) f = f 0 + ∑ i < n, f (i + 1) := by
  induction n <;> grind [sum]

theorem sum_append : sum (n + m) f = sum n f + ∑ i < m, f (n + i) := by
  induction m with
  | zero => grind [sum]
  | succ m ih => rw [← Nat.add_assoc, sum, sum, ih, Semiring.add_assoc]

/-- A sum in `n` runs of `m` terms. -/
theorem sum_runs : sum (n * m) f = ∑ b < n, ∑ i < m, f (b * m + i) := by
  induction n with
  | zero => simp only [Nat.zero_mul, sum]
  | succ n ih => rw [Nat.succ_mul, sum_append, ih, sum]

theorem sum_le_sum (h : ∀ i < n, f i ≤ g i) : sum n f ≤ sum n g := by
  induction n with
  | zero => grind [sum]
  | succ n ih => have := ih (by grind); have := h n; grind [sum]

theorem sum_nonneg (h : ∀ i < n, 0 ≤ f i) : 0 ≤ sum n f := by
  simpa only [sum_zero] using sum_le_sum h

theorem le_sum (h : ∀ i < n, 0 ≤ f i) {k : Nat} (hk : k < n) : f k ≤ sum n f := by
  rw [← sum_single (f := f) hk]
  exact sum_le_sum (by grind)

theorem sum_pos (hn : 0 < n) (h : ∀ i < n, 0 < f i) : 0 < sum n f := by
  have := le_sum (f := f) (by grind) hn
  grind

/-- The first `n` entries of `p` are a point of the simplex. -/
structure IsDistribution (n : Nat) (p : Nat → K) : Prop where
  nonneg : ∀ i < n, 0 ≤ p i
  total : sum n p = 1

/-- Weights over their total. Conditioning on the shots that are kept does this to their probabilities. -/
def normalize (n : Nat) (w : Nat → K) (j : Nat) : K := w j / sum n w

theorem normalize_isDistribution (h : ∀ i < n, 0 ≤ f i) (hpos : 0 < sum n f) :
    IsDistribution n (normalize n f) where
  nonneg i hi := div_nonneg (h i hi) (sum_nonneg h)
  total := by unfold normalize; rw [← sum_div]; grind

theorem normalize_congr (h : ∀ i < n, f i = g i) {j : Nat} (hj : j < n) :
    normalize n f j = normalize n g j := by
  rw [normalize, normalize, sum_congr h, h j hj]

theorem normalize_scale {c : K} (hc : c ≠ 0) (h : ∀ i < n, f i = c * g i) {j : Nat} (hj : j < n) :
    normalize n f j = normalize n g j := by
  rw [normalize, normalize, sum_factor c g h, h j hj]
  grind

def dot (d : Nat) (u v : Nat → K) : K := ∑ a < d, u a * v a

/-- A matrix of `d` columns times a vector. -/
def mulVec (d : Nat) (M : Nat → Nat → K) (v : Nat → K) (a : Nat) : K := ∑ b < d, M a b * v b

def transpose (M : Nat → Nat → K) (a b : Nat) : K := M b a

/-- The product `Aᵀ B` of two matrices of `r` rows. -/
def gram (r : Nat) (A B : Nat → Nat → K) (a b : Nat) : K := ∑ k < r, A k a * B k b

/-- A real unitary of size `d`. -/
def IsOrthogonal (d : Nat) (U : Nat → Nat → K) : Prop :=
  ∀ a < d, ∀ b < d, gram d U U a b = if b = a then 1 else 0

theorem sum_sq (u : Nat → K) : ∑ a < d, u a ^ 2 = dot d u u :=
  sum_congr fun _ _ => Semiring.pow_two _

theorem dot_self_nonneg (u : Nat → K) : 0 ≤ dot d u u :=
  sum_sq u ▸ sum_nonneg fun _ _ => sq_nonneg

/-- The squared length of `s u + t v`. -/
theorem sum_sq_combination (s t : K) (u v : Nat → K) :
    ∑ a < d, (s * u a + t * v a) ^ 2 = s ^ 2 * dot d u u + 2 * s * t * dot d u v + t ^ 2 * dot d v v := by
  unfold dot
  induction d <;> grind [sum]

theorem dot_mulVec_mulVec (r : Nat) (A B : Nat → Nat → K) (u v : Nat → K) :
    dot r (mulVec d A u) (mulVec d B v) = dot d u (mulVec d (gram r A B) v) := by
  unfold dot mulVec gram
  simp only [sum_mul]
  simp only [mul_sum]
  rw [sum_comm]
  refine sum_congr fun a _ => ?_
  rw [sum_comm]
  exact sum_congr fun b _ => sum_congr fun k _ => by grind

theorem IsOrthogonal.keeps_dot {U : Nat → Nat → K} (h : IsOrthogonal d U) (u v : Nat → K) :
    dot d (mulVec d U u) (mulVec d U v) = dot d u v := by
  rw [dot_mulVec_mulVec]
  refine sum_congr fun a ha => ?_
  rw [← sum_single (f := v) ha]
  exact congrArg _ (sum_congr fun b hb => by have := h a ha b hb; grind)

end Qattn
