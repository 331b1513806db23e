;; The source of the folders wasmtime-36 and wasmtime-48: `wasmtime compile --emit-clif FOLDER sum.wat`.
(module
  (memory 1)
  (func $sum (export "sum") (param $at i32) (param $divisor i32) (result i32)
    (local $total i32)
    (loop $next
      (local.set $total
        (i32.add (local.get $total) (i32.div_u (i32.load (local.get $at)) (local.get $divisor))))
      (br_if $next (local.tee $at (i32.sub (local.get $at) (i32.const 4)))))
    (local.get $total)))
