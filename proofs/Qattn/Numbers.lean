/-!
# Numbers

Lean's core has no real numbers. So the theorems hold over any ordered field, and those that mention
`exp`, `cos` and the like take the functions and their laws from `RealFunctions`.

As everywhere in Lean, `a / 0 = 0`.
-/

namespace Qattn
open Lean.Grind Std

/-- A field with a linear order that respects its arithmetic. -/
class OrderedField (K : Type) extends
  Field K, LE K, LT K, IsLinearOrder K, LawfulOrderLT K, OrderedRing K

/-- All that is **assumed of the reals**. No model of this class is built here, since that would take a
construction of the reals. Each law is a textbook fact about the function of that name. -/
class RealFunctions (K : Type) [OrderedField K] where
  (exp log sqrt cos sin arccos : K → K)
  pi : K
  exp_add (a b : K) : exp (a + b) = exp a * exp b
  one_add_le_exp (a : K) : 1 + a ≤ exp a
  exp_log {a : K} : 0 < a → exp (log a) = a
  sqrt_nonneg {a : K} : 0 ≤ a → 0 ≤ sqrt a
  sqrt_sq {a : K} : 0 ≤ a → sqrt a ^ 2 = a
  cos_sq_add_sin_sq (t : K) : cos t ^ 2 + sin t ^ 2 = 1
  cos_double (t : K) : cos (2 * t) = cos t ^ 2 - sin t ^ 2
  sin_double (t : K) : sin (2 * t) = 2 * sin t * cos t
  cos_zero : cos 0 = 1
  cos_half_pi : cos (pi / 2) = 0
  cos_pos {t : K} : 0 ≤ t → t < pi / 2 → 0 < cos t
  arccos_range {a : K} : 0 ≤ a → a ≤ 1 → 0 ≤ arccos a ∧ arccos a ≤ pi / 2
  cos_arccos {a : K} : 0 ≤ a → a ≤ 1 → cos (arccos a) = a
  arccos_cos {t : K} : 0 ≤ t → t ≤ pi / 2 → arccos (cos t) = t

export RealFunctions (exp log sqrt cos sin arccos pi exp_add one_add_le_exp exp_log sqrt_nonneg sqrt_sq
  cos_sq_add_sin_sq cos_double sin_double cos_zero cos_half_pi cos_pos arccos_range cos_arccos arccos_cos)
export OrderedRing (mul_pos mul_nonneg sq_nonneg sq_pos)

attribute [instance] Semiring.natCast

variable {K : Type} [OrderedField K]

theorem div_pos {a b : K} (ha : 0 < a) (hb : 0 < b) : 0 < a / b := by
  rw [Field.div_eq_mul_inv]
  exact mul_pos ha (Field.IsOrdered.inv_pos_iff.2 hb)

theorem div_nonneg {a b : K} (ha : 0 ≤ a) (hb : 0 ≤ b) : 0 ≤ a / b := by
  rw [Field.div_eq_mul_inv]
  exact mul_nonneg ha (Field.IsOrdered.inv_nonneg_iff.2 hb)

theorem cast_pos {n : Nat} (h : 0 < n) : (0 : K) < n := OrderedRing.pos_natCast_of_pos n h

theorem le_one_of_sq_le_one {a : K} (h : a ^ 2 ≤ 1) : a ≤ 1 := by
  have := sq_nonneg (a := a - 1)
  grind

variable [RealFunctions K]

theorem exp_zero : exp (0 : K) = 1 := by
  have square : exp (0 : K) = exp 0 * exp 0 := by rw [← exp_add, Semiring.add_zero]
  have : exp (0 : K) ≠ 0 := by have := one_add_le_exp (0 : K); grind
  grind

theorem exp_mul_exp_neg (a : K) : exp a * exp (-a) = 1 := by
  rw [← exp_add, show a + -a = 0 by grind, exp_zero]

theorem exp_half_sq (a : K) : exp (a / 2) ^ 2 = exp a := by
  rw [Semiring.pow_two, ← exp_add, show a / 2 + a / 2 = a by grind]

theorem exp_pos (a : K) : 0 < exp a := by
  rw [← exp_half_sq]
  exact sq_pos (by have := exp_mul_exp_neg (a / 2); grind)

theorem exp_lt_exp {a b : K} (h : a < b) : exp a < exp b := by
  have step : exp b = exp a * exp (b - a) := by rw [← exp_add, show a + (b - a) = b by grind]
  have := mul_pos (exp_pos a) (b := exp (b - a) - 1) (by have := one_add_le_exp (b - a); grind)
  grind

theorem exp_injective {a b : K} (h : exp a = exp b) : a = b := by
  have := exp_lt_exp (a := a) (b := b)
  have := exp_lt_exp (a := b) (b := a)
  grind

theorem exp_le_one_iff {a : K} : exp a ≤ 1 ↔ a ≤ 0 := by
  have := exp_lt_exp (a := a) (b := 0)
  have := exp_lt_exp (a := 0) (b := a)
  have := exp_zero (K := K)
  grind

theorem sin_zero : sin (0 : K) = 0 :=
  Field.of_pow_eq_zero _ 2 (by have := cos_sq_add_sin_sq (0 : K); rw [cos_zero] at this; grind)

theorem cos_le_one (t : K) : cos t ≤ 1 :=
  le_one_of_sq_le_one (by have := cos_sq_add_sin_sq t; have := sq_nonneg (a := sin t); grind)

end Qattn
