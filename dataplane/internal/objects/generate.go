// Package objects holds the compiled BPF programs and the Go types generated
// from their C. Both are committed, so building pccd needs no clang.
package objects

//go:generate go tool bpf2go -target bpfel -output-stem pccd -type limit -type family -type route_kind -type member_kind -type router_flag -type key_flag -type tunnel_flag -type event -type pick_outcome -type record -type row -type run -type member -type carriage -type counter -type hop -type shortcut -type length BPF ../../../bpf/pccd.c -- -mcpu=v3 -Wall -Werror -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu
