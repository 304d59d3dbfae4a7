package firewall

import (
	"bufio"
	"bytes"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// hasNftables reports whether nftables can be asked without loading it. Until it
// is loaded there are no rules.
func hasNftables() bool { return isLoaded("nf_tables") || nftablesIsBuiltIn() }

// hasXfrm is the same for IPsec. Policies can also come by PF_KEY, and must not be missed.
func hasXfrm() bool { return isLoaded("xfrm_user") || isLoaded("af_key") || xfrmIsBuiltIn() }

var (
	nftablesIsBuiltIn = sync.OnceValue(func() bool { return mayBeBuiltIn("nf_tables", "nft_do_chain") })
	xfrmIsBuiltIn     = sync.OnceValue(func() bool { return mayBeBuiltIn("xfrm_user", "xfrm_user_rcv_msg") })
)

func isLoaded(module string) bool { return exists("/sys/module/" + module) }

func exists(path string) bool { return unix.Access(path, unix.F_OK) == nil }

// mayBeBuiltIn is also true where there is no telling, or where a later load
// would go unseen: to miss a firewall is worse than to load a module.
func mayBeBuiltIn(module, symbol string) bool {
	var name unix.Utsname
	if !exists("/proc/modules") || !exists("/sys/module") || unix.Uname(&name) != nil {
		return true
	}
	found, err := hasLineEnding("/lib/modules/"+untilZero(name.Release[:])+"/modules.builtin", "/"+module+".ko")
	if err != nil {
		// A container seldom has the kernel's modules.
		found, err = hasLineEnding("/proc/kallsyms", " "+symbol)
	}
	return found || err != nil
}

func hasLineEnding(path, suffix string) (bool, error) {
	file, err := os.Open(path)
	if err != nil {
		return false, err
	}
	defer file.Close()
	lines, ending := bufio.NewScanner(file), []byte(suffix)
	for lines.Scan() {
		if bytes.HasSuffix(lines.Bytes(), ending) {
			return true, nil
		}
	}
	return false, lines.Err()
}
