import Qattn.BlockScore
import Qattn.Residual
import Qattn.Softmax
import Qattn.Values

/-!
# The whole layer

Scores come from the exact probabilities of the block test and the norm circuits, which is the limit of many
shots. The host shifts each row and turns it into angles, and `whole_layer` runs on those. Its readout is the
classical layer. A token that a weight sends to 0 has the score 0 on both sides, since `a / 0 = 0`.
-/

namespace Qattn
open Lean.Grind

variable {K : Type} [OrderedField K] {n d r i k : Nat} {x Wq Wk Wv : Nat → Nat → K}

open Classical in
/-- The largest of the first `n` entries, for `n > 0`. -/
noncomputable def rowMax (z : Nat → K) : Nat → K
  | 0 => z 0
  | n + 1 => if z n ≤ rowMax z n then rowMax z n else z n

theorem le_rowMax (z : Nat → K) : ∀ j < n, z j ≤ rowMax z n := by
  induction n with
  | zero => omega
  | succ n ih => intro j hj; have := ih j; rw [rowMax]; grind

variable [RealFunctions K]

/-- The classical score: the cosine between the projections of two lifted tokens. -/
def score (r d : Nat) (Wq Wk x : Nat → Nat → K) (i j : Nat) : K :=
  let query := mulVec d Wq (lift (x i))
  let key := mulVec d Wk (lift (x j))
  dot r query key / sqrt (dot r query query * dot r key key)

/-- Entry `k` of the classical attention output for token `i`, before the residual. -/
def attention (n r d : Nat) (β : K) (Wq Wk Wv x : Nat → Nat → K) (i k : Nat) : K :=
  weightedValues n d (softmax n fun j => β * score r d Wq Wk x i j) x Wv k

/-- What the host works out from the weights, to build the score circuits. -/
structure ScoreCircuits (r d : Nat) (Wq Wk : Nat → Nat → K) where
  pair : Decomposition d (gram r Wq Wk)
  query : Spectrum d (gram r Wq Wq)
  key : Spectrum d (gram r Wk Wk)

/-- The score from the three circuits' probabilities and scales alone. -/
def measuredScore (C : ScoreCircuits r d Wq Wk) (x : Nat → Nat → K) (i j : Nat) : K :=
  let reads := blockReads C.pair (lift (x i)) (lift (x j)) false
  (reads false - reads true) * C.pair.scale /
    sqrt (normReads C.query (lift (x i)) * C.query.scale * (normReads C.key (lift (x j)) * C.key.scale))

/-- The angles that are reloaded for row `i`. -/
noncomputable def reloaded (n : Nat) (β : K) (C : ScoreCircuits r d Wq Wk) (x : Nat → Nat → K)
    (i j : Nat) : K :=
  let z l := β * measuredScore C x i l
  scoreToAngle (z j - rowMax z n)

/-- The amplitudes of `whole_layer`, on the registers `(A, S, B_prime, C, B, B_V)`. -/
def wholeLayer (n : Nat) (θ : Nat → Nat → K) (η : K) (Wv x : Nat → Nat → K) (i j m : Nat) :
    Bool → Nat → Nat → K :=
  controlledSwap (gated η (fun b => even n * lift (x i) b) (valueChannel (softmaxRegister n (θ i)) x Wv j m))

/-- The probability that `A` reads `i` and `B` reads `k`. -/
def layerReads (n d : Nat) (θ : Nat → Nat → K) (η : K) (Wv x : Nat → Nat → K) (i k : Nat) : K :=
  ∑ j < n, ∑ m < d, residualReads d (wholeLayer n θ η Wv x i j m) k

theorem measured_score_is_classical (C : ScoreCircuits r d Wq Wk) (x : Nat → Nat → K) (i j : Nat) :
    measuredScore C x i j = score r d Wq Wk x i j := by
  simp only [measuredScore, score, block_score, block_norm,
    Field.div_mul_cancel (Preorder.ne_of_gt (Decomposition.scale_pos _))]

/-- The source register of row `i` reads the classical attention weights. -/
theorem source_reads_attention (β : K) (C : ScoreCircuits r d Wq Wk) {j : Nat} (hj : j < n) :
    softmaxRegister n (reloaded n β C x i) j ^ 2 = softmax n (fun l => β * score r d Wq Wk x i l) j := by
  rw [register_reads_cosine_softmax]
  unfold reloaded
  simp only [measured_score_is_classical]
  exact softmaxes_agree _ (le_rowMax _) hj

/-- The readout for any angles whose row `i` reads as a distribution. -/
theorem layerReads_eq {θ : Nat → Nat → K} {weight : Nat → K} (η : K) (hx : ∀ j < n, IsDistribution d (x j))
    (hW : IsStochastic d d Wv) (row : ∀ j < n, softmaxRegister n (θ i) j ^ 2 = weight j)
    (total : sum n weight = 1) (hi : i < n) (hk : k < d) :
    layerReads n d θ η Wv x i k =
      1 / (n : K) * (cos (η / 2) ^ 2 * x i k + sin (η / 2) ^ 2 * weightedValues n d weight x Wv k) := by
  have kept := value_channel_keeps_every_shot (softmaxRegister n (θ i)) hx hW
  rw [sum_congr row, total] at kept
  have diagonal : ∑ j < n, ∑ m < d, valueChannel (softmaxRegister n (θ i)) x Wv j m k ^ 2 =
      weightedValues n d weight x Wv k := by
    simp only [Semiring.pow_two]
    exact (value_diagonal _ hx hW hk).trans (sum_congr fun j hj => congrArg (· * _) (row j hj))
  simp only [layerReads, wholeLayer, residual_mixes, CommSemiring.mul_pow, sum_add, ← mul_sum, ← sum_mul]
  rw [kept, diagonal, lift_is_unit (hx i hi), lift_sq (hx i hi) hk, even_sq]
  clear hx row kept diagonal
  grind

/-- The equivalence: each token has `1 / n` of the shots, and in those `B` reads as its gated output. -/
theorem layer_equivalence (β η : K) (C : ScoreCircuits r d Wq Wk) (hx : ∀ j < n, IsDistribution d (x j))
    (hW : IsStochastic d d Wv) (hi : i < n) (hk : k < d) :
    layerReads n d (reloaded n β C x) η Wv x i k =
      1 / (n : K) * (cos (η / 2) ^ 2 * x i k + sin (η / 2) ^ 2 * attention n r d β Wq Wk Wv x i k) :=
  layerReads_eq η hx hW (fun _ hj => source_reads_attention β C hj)
    (softmax_isDistribution _ (by omega)).total hi hk

/-- At `η = π/2` that output is the mean of the token and its attention output. -/
theorem layer_with_even_gate (β : K) (C : ScoreCircuits r d Wq Wk) (hx : ∀ j < n, IsDistribution d (x j))
    (hW : IsStochastic d d Wv) (hi : i < n) (hk : k < d) :
    layerReads n d (reloaded n β C x) (pi / 2) Wv x i k =
      1 / (n : K) * ((x i k + attention n r d β Wq Wk Wv x i k) / 2) := by
  rw [layer_equivalence β _ C hx hW hi hk, even_gate.1, even_gate.2]
  congr 1
  grind

end Qattn
