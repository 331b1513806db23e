; Identities of bit-vector arithmetic. Each is asserted to fail, so each answer is `unsat`.
(set-logic QF_BV)
(declare-const a (_ BitVec 5))
(declare-const b (_ BitVec 5))
(declare-const c (_ BitVec 5))
(declare-const x (_ BitVec 6))
(declare-const y (_ BitVec 6))

(push 1)
(assert (distinct (bvmul a (bvsub b c)) (bvsub (bvmul a b) (bvmul a c))))
(check-sat)
(pop 1)

(push 1)
(assert (distinct x (bvadd (bvmul (bvudiv x y) y) (bvurem x y))))
(check-sat)
(pop 1)

(push 1)
(assert (distinct (bvmul (bvadd x y) (bvsub x y)) (bvsub (bvmul x x) (bvmul y y))))
(check-sat)
(pop 1)
