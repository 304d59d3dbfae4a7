package firewall

import (
	"slices"

	"golang.org/x/sys/unix"
)

// The attribute in which an expression names the register that it writes.
var destinations = map[string]uint16{
	"meta": unix.NFTA_META_DREG, "payload": unix.NFTA_PAYLOAD_DREG, "ct": unix.NFTA_CT_DREG,
	"immediate": unix.NFTA_IMMEDIATE_DREG, "lookup": unix.NFTA_LOOKUP_DREG, "exthdr": unix.NFTA_EXTHDR_DREG,
	"fib": unix.NFTA_FIB_DREG, "rt": unix.NFTA_RT_DREG, "numgen": unix.NFTA_NG_DREG, "hash": unix.NFTA_HASH_DREG,
	"socket": 2, "osf": 1, "xfrm": 1, "tunnel": 2,
}

// held is a register that holds the output link.
type held struct {
	offset int
	form   form
}

// registerOffset is in bytes. Registers of 16 bytes and of 4 share one space.
func registerOffset(register uint32) int {
	if register >= unix.NFT_REG32_00 {
		return int(register-unix.NFT_REG32_00) * unix.NFT_REG32_SIZE
	}
	return (int(register) - unix.NFT_REG_1) * unix.NFT_REG_SIZE
}

// readExpressions follows the output link through a rule's registers, to what
// it is compared with.
func (r *ruleset) readExpressions(c chain, expressions attributes) {
	var registers []held
	for _, expression := range expressions.all() {
		name, data := expression.text(unix.NFTA_EXPR_NAME), expression.get(unix.NFTA_EXPR_DATA)
		if checksReversePath(name, data) {
			r.merge(State{ReversePath: c.String()})
		}
		if name == "flow_offload" {
			r.merge(State{Flowtable: c.String()})
		}
		for i := range registers {
			r.readUse(c, &registers[i], name, data)
		}
		if kind, writes := destinations[name]; writes && data.get(kind) != nil {
			registers = overwrite(registers, registerOffset(data.number(kind)), name, data)
		}
	}
}

// checksReversePath passes over a loose check, which any route satisfies.
func checksReversePath(name string, data attributes) bool {
	if name == "match" {
		return isStrictRPFilter(data.text(unix.NFTA_MATCH_NAME), data.get(unix.NFTA_MATCH_INFO))
	}
	const strict = unix.NFTA_FIB_F_SADDR | unix.NFTA_FIB_F_IIF
	return name == "fib" && data.number(unix.NFTA_FIB_FLAGS)&strict == strict &&
		data.number(unix.NFTA_FIB_RESULT) != unix.NFT_FIB_RESULT_ADDRTYPE
}

func (r *ruleset) readUse(c chain, register *held, name string, data attributes) {
	reads := func(kind uint16) bool { return registerOffset(data.number(kind)) == register.offset }
	value := func(kind uint16) []byte { return data.get(kind).get(unix.NFTA_DATA_VALUE) }
	switch {
	case name == "cmp" && reads(unix.NFTA_CMP_SREG):
		r.addOutput(between(register.form, value(unix.NFTA_CMP_DATA), value(unix.NFTA_CMP_DATA)), c.String())
	case name == "range" && reads(unix.NFTA_RANGE_SREG):
		r.addOutput(between(register.form, value(unix.NFTA_RANGE_FROM_DATA), value(unix.NFTA_RANGE_TO_DATA)), c.String())
	case name == "byteorder" && reads(unix.NFTA_BYTEORDER_SREG) && register.form == byIndex:
		register.form = byBigEndianIndex
	case name == "lookup":
		if offset := register.offset - registerOffset(data.number(unix.NFTA_LOOKUP_SREG)); offset >= 0 {
			r.addLookup(lookup{c, data.text(unix.NFTA_LOOKUP_SET), offset, register.form})
		}
	}
}

// overwrite takes in an expression that writes at an offset. Registers are
// filled from the left, so whatever lay further right is finished with.
func overwrite(registers []held, offset int, name string, data attributes) []held {
	registers = slices.DeleteFunc(registers, func(h held) bool { return h.offset >= offset })
	if name != "meta" {
		return registers
	}
	switch data.number(unix.NFTA_META_KEY) {
	case unix.NFT_META_OIFNAME:
		return append(registers, held{offset, byName})
	case unix.NFT_META_IIFNAME:
		return append(registers, held{offset, byInputName})
	case unix.NFT_META_OIF:
		return append(registers, held{offset, byIndex})
	}
	return registers
}
