package firewall

import (
	"errors"

	"golang.org/x/sys/unix"
)

// From linux/netfilter.h and linux/netfilter/nf_tables.h.
const (
	verdictDrop       = 0
	setElementKeyEnd  = 10
	netfilterHeadSize = 4
)

var familyNames = map[uint8]string{
	unix.NFPROTO_IPV4: "ip", unix.NFPROTO_IPV6: "ip6", unix.NFPROTO_INET: "inet",
	unix.NFPROTO_NETDEV: "netdev", unix.NFPROTO_BRIDGE: "bridge",
}

type table struct {
	family uint8
	name   string
}

func (t table) isIP() bool { return t.family != unix.NFPROTO_NETDEV && t.family != unix.NFPROTO_BRIDGE }

type chain struct {
	table
	name string
}

func (c chain) String() string {
	return "nftables chain " + familyNames[c.family] + " " + c.table.name + " " + c.name
}

// ruleset is one reading of nftables.
type ruleset struct {
	State
	dormant map[table]bool
	// idle has the hook of each base chain that has not yet been seen to act.
	idle map[chain]uint32
	// lookups has the sets in which rules look up the output link.
	lookups []lookup
}

// readNftables also reports whether the rules stood still meanwhile.
func readNftables() (state State, settled bool) {
	before, err := generation()
	if isAbsent(err) {
		return State{}, true
	}
	r := ruleset{dormant: map[table]bool{}, idle: map[chain]uint32{}}
	if err == nil {
		err = r.read()
	}
	if err != nil {
		return assume("nftables", err), true
	}
	after, err := generation()
	return r.State, err == nil && before == after
}

func generation() (id uint32, err error) {
	err = askNftables(unix.NFT_MSG_GETGEN, 0, make([]byte, netfilterHeadSize), func(_ uint8, a attributes) {
		id = a.number(unix.NFTA_GEN_ID)
	})
	return id, err
}

func askNftables(kind, flags int, body []byte, visit func(family uint8, a attributes)) error {
	return ask(unix.NETLINK_NETFILTER, unix.NFNL_SUBSYS_NFTABLES<<8|kind, flags, body, func(reply []byte) {
		if len(reply) >= netfilterHeadSize {
			visit(reply[0], reply[netfilterHeadSize:])
		}
	})
}

func (r *ruleset) read() error {
	if err := r.dump(unix.NFT_MSG_GETTABLE, r.visitTable); err != nil {
		return err
	}
	if err := r.dump(unix.NFT_MSG_GETCHAIN, r.visitChain); err != nil {
		return err
	}
	if err := r.dump(unix.NFT_MSG_GETRULE, r.visitRule); err != nil {
		return err
	}
	for _, l := range r.lookups {
		// A set that has gone meanwhile leaves the reading unsettled.
		if err := r.readSet(l); err != nil && !errors.Is(err, unix.ENOENT) {
			return err
		}
	}
	return nil
}

// dump visits the objects of tables that can touch an IP packet. Tables, chains
// and rules all have the table's name as their first attribute.
func (r *ruleset) dump(kind int, visit func(table, attributes)) error {
	return askNftables(kind, unix.NLM_F_DUMP, make([]byte, netfilterHeadSize), func(family uint8, a attributes) {
		t := table{family, a.text(unix.NFTA_TABLE_NAME)}
		if familyNames[family] != "" && !r.dormant[t] {
			visit(t, a)
		}
	})
}

func (r *ruleset) visitTable(t table, a attributes) {
	if a.number(unix.NFTA_TABLE_FLAGS)&unix.NFT_TABLE_F_DORMANT != 0 {
		r.dormant[t] = true
	}
}

func (r *ruleset) visitChain(t table, a attributes) {
	hook := a.get(unix.NFTA_CHAIN_HOOK)
	if hook == nil {
		return
	}
	c := chain{t, a.text(unix.NFTA_CHAIN_NAME)}
	r.idle[c] = hook.number(unix.NFTA_HOOK_HOOKNUM)
	if a.number(unix.NFTA_CHAIN_POLICY) == verdictDrop {
		r.acts(c)
	}
}

func (r *ruleset) visitRule(t table, a attributes) {
	c := chain{t, a.text(unix.NFTA_RULE_CHAIN)}
	r.acts(c)
	if t.isIP() {
		r.readExpressions(c, a.get(unix.NFTA_RULE_EXPRESSIONS))
	}
}

func (r *ruleset) acts(c chain) {
	hook, ok := r.idle[c]
	if !ok {
		return
	}
	delete(r.idle, c)
	if c.isIP() {
		r.addChain(hook, c.String())
	} else {
		r.merge(State{Link: c.String()})
	}
}
