package firewall

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From linux/netfilter_ipv4/ip_tables.h and linux/netfilter/x_tables.h.
const (
	getInfo        = 64
	getEntries     = 65
	tableNameSize  = 32
	targetHeadSize = 32
	rpfilterLoose  = 1
	legacyDrop     = -verdictDrop - 1
)

// maxLegacyTable is the largest table, in bytes, that is copied from the kernel:
// about 20,000 rules. It comes in one piece, at every poll.
const maxLegacyTable = 4 << 20

var legacyChains = [...]string{"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"}

// legacyFamily is iptables or ip6tables, with the offsets of fields in its rules.
type legacyFamily struct {
	command, names string
	domain, level  int
	// A mask lies two names after the output link, and the rule's size after its target's offset.
	outputLink, target, matches int
}

var legacyFamilies = []legacyFamily{
	{"iptables-legacy", "ip_tables_names", unix.AF_INET, unix.SOL_IP, 32, 88, 112},
	{"ip6tables-legacy", "ip6_tables_names", unix.AF_INET6, unix.SOL_IPV6, 80, 140, 168},
}

// tableInfo is struct ipt_getinfo.
type tableInfo struct {
	name  [tableNameSize]byte
	hooks uint32
	// The offsets of each built-in chain's first rule, and of its policy.
	starts, policies [len(legacyChains)]uint32
	_, size          uint32
}

// readLegacy asks only for the tables that the kernel lists. Asking for another would create it.
func readLegacy() (state State) {
	for _, family := range legacyFamilies {
		names, err := os.ReadFile("/proc/thread-self/net/" + family.names)
		if err != nil && !errors.Is(err, os.ErrNotExist) {
			state.merge(assume(family.command, err))
		}
		for name := range strings.FieldsSeq(string(names)) {
			if err := family.readTable(&state, name); err != nil {
				state.merge(assume(family.command+" table "+name, err))
			}
		}
	}
	return state
}

func (f legacyFamily) readTable(state *State, table string) error {
	info, rules, err := f.copyTable(table)
	// EAGAIN means that the table was replaced between the two calls.
	for attempt := 0; errors.Is(err, unix.EAGAIN) && attempt < 5; attempt++ {
		info, rules, err = f.copyTable(table)
	}
	if err != nil {
		return err
	}
	prefix, chain := f.command+" chain "+table+" ", ""
	for offset := uint32(0); len(rules) > 0; {
		rule, target, err := f.firstRule(rules)
		if err != nil {
			return err
		}
		// A user's chain begins with a rule that only holds its name.
		if untilZero(target[2:targetHeadSize-1]) == "ERROR" {
			chain = prefix + untilZero(target[targetHeadSize:])
		}
		for hook, name := range legacyChains {
			if info.hooks&(1<<hook) == 0 || offset != info.starts[hook] {
				continue
			}
			chain = prefix + name
			if offset != info.policies[hook] || int32(binary.NativeEndian.Uint32(target[targetHeadSize:])) == legacyDrop {
				state.addChain(uint32(hook), chain)
			}
		}
		if hasStrictRPFilter(rules[f.matches : len(rules)-len(target)]) {
			state.merge(State{ReversePath: chain})
		}
		for form, at := range map[form]int{byName: f.outputLink, byInputName: f.outputLink - unix.IFNAMSIZ} {
			mask := rule[at+2*unix.IFNAMSIZ:][:unix.IFNAMSIZ]
			if name := rule[at:][:bytes.Count(mask, []byte{0xff})]; len(name) > 0 {
				state.addOutput(between(form, name, name), chain)
			}
		}
		offset += uint32(len(rule))
		rules = rules[len(rule):]
	}
	return nil
}

// hasStrictRPFilter reads a rule's matches, whose heads are like a target's.
func hasStrictRPFilter(matches []byte) bool {
	for len(matches) > targetHeadSize {
		if isStrictRPFilter(untilZero(matches[2:targetHeadSize-1]), matches[targetHeadSize:]) {
			return true
		}
		size := max(int(binary.NativeEndian.Uint16(matches)), targetHeadSize)
		matches = matches[min(size, len(matches)):]
	}
	return false
}

func isStrictRPFilter(match string, options []byte) bool {
	return match == "rpfilter" && len(options) > 0 && options[0]&rpfilterLoose == 0
}

// firstRule returns a target that runs on to the end of the table, so that a
// verdict can be read from any.
func (f legacyFamily) firstRule(rules []byte) (rule, target []byte, err error) {
	if len(rules) >= f.target+4 {
		start, size := int(binary.NativeEndian.Uint16(rules[f.target:])), int(binary.NativeEndian.Uint16(rules[f.target+2:]))
		if f.matches <= start && start < size && max(size, start+targetHeadSize+4) <= len(rules) {
			return rules[:size], rules[start:], nil
		}
	}
	return nil, nil, errors.New("a rule is cut short")
}

func (f legacyFamily) copyTable(table string) (info tableInfo, rules []byte, err error) {
	fd, err := unix.Socket(f.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return info, nil, err
	}
	defer unix.Close(fd)
	copy(info.name[:], table)
	if err := f.get(fd, getInfo, unsafe.Pointer(&info), uint32(unsafe.Sizeof(info))); err != nil {
		return info, nil, err
	}
	if info.size > maxLegacyTable {
		return info, nil, fmt.Errorf("it is over %d MiB", maxLegacyTable>>20)
	}
	// struct ipt_get_entries has the name and the size, and then rules, aligned for their counters.
	const head = tableNameSize + uint32(max(4, unsafe.Alignof(uint64(0))))
	buffer := make([]byte, head+info.size)
	copy(buffer, table)
	binary.NativeEndian.PutUint32(buffer[tableNameSize:], info.size)
	err = f.get(fd, getEntries, unsafe.Pointer(&buffer[0]), uint32(len(buffer)))
	return info, buffer[head:], err
}

// get is getsockopt for an option that also reads its buffer.
func (f legacyFamily) get(fd, option int, buffer unsafe.Pointer, size uint32) error {
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), uintptr(f.level), uintptr(option),
		uintptr(buffer), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return errno
	}
	return nil
}
