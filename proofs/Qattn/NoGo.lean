import Qattn.Softmax

/-!
# No polynomial is an exponential

Enough finite differences turn a polynomial into 0, but each one only multiplies an exponential by a
constant. The step can be made so small that all the points involved lie in a given interval.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {m n : Nat} {h : K} {f g : K → K}

/-- The functions that are built from constants and the argument by sums and products. -/
inductive IsPolynomial : (K → K) → Prop
  | const (c : K) : IsPolynomial fun _ => c
  | arg : IsPolynomial fun z => z
  | add {f g : K → K} : IsPolynomial f → IsPolynomial g → IsPolynomial fun z => f z + g z
  | mul {f g : K → K} : IsPolynomial f → IsPolynomial g → IsPolynomial fun z => f z * g z

theorem IsPolynomial.pow (hf : IsPolynomial f) (n : Nat) : IsPolynomial fun z => f z ^ n := by
  induction n with
  | zero => simpa only [Semiring.pow_zero] using const 1
  | succ n ih => simpa only [Semiring.pow_succ] using ih.mul hf

/-- Any `n` coefficients give a polynomial, also when its argument is one. -/
theorem IsPolynomial.of_coefficients (hf : IsPolynomial f) (c : Nat → K) (n : Nat) :
    IsPolynomial fun z => ∑ k < n, c k * f z ^ k := by
  induction n with
  | zero => exact const 0
  | succ n ih => exact ih.add ((const _).mul (hf.pow n))

/-- The `n`-th finite difference of `f`, with step `h`, is 0 everywhere. -/
def Vanishes (h : K) : Nat → (K → K) → Prop
  | 0, f => ∀ z, f z = 0
  | n + 1, f => Vanishes h n fun z => f (z + h) - f z

theorem Vanishes.congr (hf : Vanishes h n f) (same : ∀ z, f z = g z) : Vanishes h n g :=
  funext same ▸ hf

theorem Vanishes.of_zero (zero : ∀ z, f z = 0) : Vanishes h n f := by
  induction n generalizing f with
  | zero => exact zero
  | succ n ih => exact ih (by grind)

theorem Vanishes.more (hf : Vanishes h n f) (m : Nat) : Vanishes h (m + n) f := by
  induction n generalizing f with
  | zero => exact of_zero hf
  | succ n ih => exact ih hf

theorem Vanishes.add (hf : Vanishes h n f) (hg : Vanishes h n g) : Vanishes h n fun z => f z + g z := by
  induction n generalizing f g with
  | zero => intro z; have := hf z; have := hg z; grind
  | succ n ih => exact (ih hf hg).congr (by grind)

theorem Vanishes.shift (hf : Vanishes h n f) : Vanishes h n fun z => f (z + h) := by
  induction n generalizing f with
  | zero => exact fun z => hf (z + h)
  | succ n ih => exact ih hf

/-- By the product rule for differences. -/
theorem Vanishes.mul (hf : Vanishes h m f) (hg : Vanishes h n g) : Vanishes h (m + n) fun z => f z * g z := by
  induction m generalizing n f g with
  | zero => exact of_zero fun z => by have := hf z; grind
  | succ m outer =>
    induction n generalizing g with
    | zero => exact of_zero fun z => by have := hg z; grind
    | succ n inner =>
      have left := outer hf hg.shift
      rw [show m + (n + 1) = m + 1 + n by omega] at left
      exact (left.add (inner hg)).congr (by grind)

theorem IsPolynomial.vanishes (hf : IsPolynomial f) : ∃ n, ∀ h, Vanishes h n f := by
  induction hf with
  | const c => exact ⟨1, fun h z => by grind⟩
  | arg => exact ⟨2, fun h z => by grind⟩
  | add _ _ left right =>
    obtain ⟨⟨m, left⟩, n, right⟩ := And.intro left right
    exact ⟨m + n, fun h => (Nat.add_comm n m ▸ (left h).more n).add ((right h).more m)⟩
  | mul _ _ left right =>
    obtain ⟨⟨m, left⟩, n, right⟩ := And.intro left right
    exact ⟨m + n, fun h => (left h).mul (right h)⟩

/-- If such a function changes by one ratio other than 1 at each of `n` steps, it starts at 0. -/
theorem Vanishes.not_geometric {start ratio : K} (hf : Vanishes h n f) (hr : ratio ≠ 1)
    (steps : ∀ k < n, f (start + k * h + h) = ratio * f (start + k * h)) : f start = 0 := by
  induction n generalizing f with
  | zero => exact hf start
  | succ n ih =>
    have first := steps 0 (by omega)
    rw [show start + (0 : Nat) * h = start by grind] at first
    have flat : f (start + h) - f start = 0 := ih hf fun k hk => by
      have here := steps k (by omega)
      have next := steps (k + 1) (by omega)
      rw [show start + (k + 1 : Nat) * h = start + k * h + h by grind] at next
      grind
    grind

/-- An interval holds any number of equal steps. -/
theorem steps_fit {low high : K} (interval : low < high) (n : Nat) :
    ∃ start h : K, 0 < h ∧ ∀ k ≤ n, low < start + k * h ∧ start + k * h < high := by
  have count : (0 : K) ≤ n := OrderedRing.natCast_nonneg
  obtain ⟨h, positive, total⟩ : ∃ h : K, 0 < h ∧ h * (n + 2) = high - low :=
    ⟨(high - low) / (n + 2), div_pos (by grind) (by grind), Field.div_mul_cancel (by grind)⟩
  refine ⟨low + h, h, positive, fun k hk => ?_⟩
  have := mul_nonneg (OrderedRing.natCast_nonneg (a := k)) (Preorder.le_of_lt positive)
  have := OrderedRing.mul_le_mul_of_nonneg_right
    (OrderedRing.natCast_le_natCast_of_le k n hk) (Preorder.le_of_lt positive)
  grind

variable [RealFunctions K] {low high β : K}

/-- No polynomial equals `c exp(β z)` on an interval, however short. -/
theorem no_polynomial_is_exponential {c : K} (hf : IsPolynomial f) (interval : low < high) (hc : c ≠ 0)
    (hβ : β ≠ 0) : ¬ ∀ z, low < z ∧ z < high → f z = c * exp (β * z) := by
  intro same
  obtain ⟨n, vanishes⟩ := hf.vanishes
  obtain ⟨start, h, positive, inside⟩ := steps_fit interval n
  have ratio : exp (β * h) ≠ 1 := fun one => by
    have := Field.of_mul_eq_zero (exp_injective (one.trans exp_zero.symm))
    grind
  have zero : f start = 0 := (vanishes h).not_geometric ratio fun k hk => by
    have next := inside (k + 1) hk
    rw [show start + (k + 1 : Nat) * h = start + k * h + h by grind] at next
    rw [same _ next, same _ (inside k (by omega)), Semiring.left_distrib β _ h, exp_add]
    grind
  have first := inside 0 (by omega)
  rw [show start + (0 : Nat) * h = start by grind] at first
  exact (Field.of_mul_eq_zero ((same start first).symm.trans zero)).elim hc (Preorder.ne_of_gt (exp_pos _))

/-- No polynomial weight gives the softmax on all rows of two or more scores from an interval. -/
theorem no_polynomial_softmax (hf : IsPolynomial f) (hn : 2 ≤ n) (interval : low < high) (hβ : β ≠ 0) :
    ¬ ∀ z : Nat → K, (∀ j < n, low < z j ∧ z j < high) →
      ∀ j < n, normalize n (fun l => f (z l)) j = softmax n (fun l => β * z l) j := by
  intro same
  obtain ⟨mid, inside⟩ : ∃ mid, low < mid ∧ mid < high := ⟨(low + high) / 2, by grind⟩
  -- Compare the first two weights of the row `t, mid, mid, ...`.
  have compare (t) (ht : low < t ∧ t < high) : f mid ≠ 0 ∧ f t * exp (β * mid) = f mid * exp (β * t) := by
    have row := same (fun j => if j = 0 then t else mid) (by intro j _; split <;> assumption)
    have first := row 0 (by omega)
    have second := row 1 hn
    have weight := Preorder.ne_of_gt (softmax_pos (fun j => β * if j = 0 then t else mid) hn)
    simp only [softmax, normalize, Nat.one_ne_zero, if_true, if_false] at first second weight
    clear same row
    grind
  have positive := Preorder.ne_of_gt (exp_pos (β * mid))
  refine no_polynomial_is_exponential (c := f mid / exp (β * mid)) hf interval ?_ hβ fun t ht => ?_
  · have := (compare mid inside).1
    clear same compare
    grind
  · have := (compare t ht).2
    clear same compare
    grind

/-- The no-go: amplitudes that are a polynomial, of any degree, in an affine encoding `a z + b` of the
scores do not read out as the softmax. -/
theorem coherent_no_go (c : Nat → K) (degree : Nat) (a b : K) (hn : 2 ≤ n) (interval : low < high)
    (hβ : β ≠ 0) :
    ¬ ∀ z : Nat → K, (∀ j < n, low < z j ∧ z j < high) → ∀ j < n,
      normalize n (fun l => (∑ k < (degree + 1), c k * (a * z l + b) ^ k) ^ 2) j =
        softmax n (fun l => β * z l) j :=
  have affine : IsPolynomial fun z => a * z + b := .add (.mul (.const a) .arg) (.const b)
  no_polynomial_softmax ((affine.of_coefficients c (degree + 1)).pow 2) hn interval hβ

end Qattn
