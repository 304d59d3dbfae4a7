package firewall

import (
	"bufio"
	"os"
	"strconv"
	"strings"
	"sync"

	"golang.org/x/sys/unix"
)

// hasNftables reports whether nftables can be asked without loading it. Until it
// is loaded there are no rules.
func hasNftables() bool { return isLoaded("nf_tables") || nftablesIsBuiltIn() }

// hasXfrm is the same for IPsec. Policies can also come by PF_KEY, and must not be missed.
func hasXfrm() bool { return isLoaded("xfrm_user") || isLoaded("af_key") || xfrmIsBuiltIn() }

// These are also true where there is no telling: to miss a firewall is worse
// than to load a module.
var (
	xfrmIsBuiltIn     = sync.OnceValue(func() bool { return isBuiltIn(unix.NETLINK_XFRM, "xfrm_user") })
	nftablesIsBuiltIn = sync.OnceValue(func() bool {
		var name unix.Utsname
		if !exists("/sys/module") || unix.Uname(&name) != nil {
			return true
		}
		list := "/lib/modules/" + untilZero(name.Release[:]) + "/modules.builtin"
		return isBuiltIn(unix.NETLINK_NETFILTER, "nfnetlink") &&
			mayHaveLine(list, func(line string) bool { return strings.HasSuffix(line, "/nf_tables.ko") })
	})
)

// isBuiltIn is for the module that serves a netlink protocol.
func isBuiltIn(protocol int, module string) bool {
	served := mayHaveLine("/proc/thread-self/net/netlink", func(line string) bool {
		fields := strings.Fields(line)
		return len(fields) > 1 && fields[1] == strconv.Itoa(protocol)
	})
	return served && !isLoaded(module) || !exists("/sys/module")
}

func isLoaded(module string) bool { return exists("/sys/module/" + module + "/initstate") }

func exists(path string) bool { return unix.Access(path, unix.F_OK) == nil }

// mayHaveLine is true of a file that cannot be read.
func mayHaveLine(path string, matches func(string) bool) bool {
	file, err := os.Open(path)
	if err != nil {
		return true
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	for lines.Scan() {
		if matches(lines.Text()) {
			return true
		}
	}
	return lines.Err() != nil
}
