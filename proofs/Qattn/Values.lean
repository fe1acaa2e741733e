import Qattn.Gates

/-!
# The value channel

`value_channel` loads token `j` under source `j`, and column `m` of the value matrix under feature `m`.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {n d e k : Nat} {x W : Nat → Nat → K}

/-- Each of the `d` columns of `W` is a distribution over its `e` rows. -/
def IsStochastic (e d : Nat) (W : Nat → Nat → K) : Prop := ∀ m < d, IsDistribution e (transpose W m)

/-- Entry `k` of the classical `Σ_j weight_j W x_j`. -/
def weightedValues (n d : Nat) (weight : Nat → K) (x W : Nat → Nat → K) (k : Nat) : K :=
  ∑ j < n, weight j * mulVec d W (x j) k

/-- The density matrix of the last of three registers, with the first two traced out. -/
def reduced (n d : Nat) (ψ : Nat → Nat → Nat → K) (k k' : Nat) : K := ∑ j < n, ∑ m < d, ψ j m k * ψ j m k'

variable [RealFunctions K]

/-- The amplitude of source `j`, feature `m` and value `k`, for the source's amplitudes `a`. -/
def valueChannel (a : Nat → K) (x W : Nat → Nat → K) (j m k : Nat) : K :=
  a j * lift (x j) m * lift (transpose W m) k

/-- The value register is a mixture of the columns' states. -/
theorem value_register_is_a_mixture (a : Nat → K) (hx : ∀ j < n, IsDistribution d (x j)) (k k' : Nat) :
    reduced n d (valueChannel a x W) k k' =
      ∑ j < n, a j ^ 2 * ∑ m < d, x j m * (lift (transpose W m) k * lift (transpose W m) k') :=
  sum_congr fun j hj => sum_factor _ _ fun m hm => by
    have := lift_sq (hx j hj) hm
    unfold valueChannel
    grind

/-- Its diagonal is the weighted sum of the values. -/
theorem value_diagonal (a : Nat → K) (hx : ∀ j < n, IsDistribution d (x j)) (hW : IsStochastic e d W)
    (hk : k < e) :
    reduced n d (valueChannel a x W) k k = weightedValues n d (fun j => a j ^ 2) x W k := by
  rw [value_register_is_a_mixture a hx]
  refine sum_congr fun j _ => congrArg _ (sum_congr fun m hm => ?_)
  rw [← Semiring.pow_two, lift_sq (hW m hm) hk, transpose, CommSemiring.mul_comm]

/-- The channel loses no probability, so nothing is post-selected. -/
theorem value_channel_keeps_every_shot (a : Nat → K) (hx : ∀ j < n, IsDistribution d (x j))
    (hW : IsStochastic e d W) :
    ∑ j < n, ∑ m < d, ∑ k < e, valueChannel a x W j m k ^ 2 = ∑ j < n, a j ^ 2 := by
  refine sum_congr fun j hj => ?_
  rw [sum_factor (a j ^ 2) (fun m => lift (x j) m ^ 2), lift_is_unit (hx j hj), Semiring.mul_one]
  intro m hm
  rw [sum_factor (a j ^ 2 * lift (x j) m ^ 2) (fun k => lift (transpose W m) k ^ 2) (by grind [valueChannel]),
    lift_is_unit (hW m hm), Semiring.mul_one]

end Qattn
