// Package record is the layout of what the PCC stores. It is part of the
// store's format, so any change here needs a new version of that.
package record

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// The tables of the store.
const (
	// LSPs maps [Key] to an [LSP].
	LSPs = "pcep-lsps"
	// Databases holds one [Database], under [DatabaseKey].
	Databases = "pcep-database"
	// Peers maps a PCE's address and port, as text, to the [Sum] of the offer
	// under which it was last synchronised.
	Peers = "pcep-peers"

	DatabaseKey = "database"
)

var errCorrupt = errors.New("the record is corrupt")

// Key is the key of an LSP's record.
func Key(id uint32) []byte { return binary.BigEndian.AppendUint32(nil, id) }

// LSP is what outlives the process of one LSP.
type LSP struct {
	Ref       policy.Ref
	Name      string
	Initiated bool
	// Holder is the PCE that has, or with Delegated false last had, the LSP.
	Holder    netip.AddrPort
	Delegated bool
	// Path is a PCE's version, or nil if the path is another source's own.
	Path   *policy.CandidatePath
	Extras wire.Extras
	// BaseSum is the [PathSum] of the configured path under a PCE's version.
	BaseSum uint64
}

// Append appends the record.
func (l *LSP) Append(b []byte) []byte {
	w := writer(b)
	w.number(uint64(l.Ref.Policy.Color))
	w.address(l.Ref.Policy.Endpoint)
	w.number(uint64(l.Ref.Origin), uint64(l.Ref.ASN))
	w.address(l.Ref.Address)
	w.number(uint64(l.Ref.Discriminator))
	w.text(l.Name)
	w.address(l.Holder.Addr())
	w.number(uint64(l.Holder.Port()))
	w.flags(l.Initiated, l.Delegated, l.Path != nil, l.Extras.Unnamed, l.Extras.AdminDown)
	if l.Path != nil {
		w.path(l.Path)
		w.number(uint64(l.Extras.Setup), uint64(l.Extras.Origin), l.BaseSum)
		w.address(l.Extras.Source)
		w.address(l.Extras.Destination)
		w.text(string(l.Extras.Echo))
	}
	return w
}

// ParseLSP reads a record, and keeps no reference to it.
func ParseLSP(key, value []byte) (id uint32, l LSP, err error) {
	r := reader{rest: value}
	l.Ref.Policy = policy.Key{Color: r.word(), Endpoint: r.address()}
	l.Ref.Origin, l.Ref.ASN, l.Ref.Address, l.Ref.Discriminator = policy.Origin(r.number()), r.word(), r.address(), r.word()
	l.Name = r.text()
	l.Holder = netip.AddrPortFrom(r.address(), uint16(r.number()))
	var hasPath bool
	r.flags(&l.Initiated, &l.Delegated, &hasPath, &l.Extras.Unnamed, &l.Extras.AdminDown)
	if hasPath {
		l.Path = r.path()
		l.Path.Ref = l.Ref
		l.Extras.Setup, l.Extras.Origin, l.BaseSum = pcep.SetupType(r.number()), uint8(r.number()), r.number()
		l.Extras.Source, l.Extras.Destination = r.address(), r.address()
		if echo := r.text(); echo != "" {
			l.Extras.Echo = []byte(echo)
		}
	}
	if len(key) == 4 {
		id = binary.BigEndian.Uint32(key)
	}
	if id == 0 || id > pcep.MaxPLSPID || !l.Ref.Policy.Endpoint.IsValid() || l.Initiated && !hasPath {
		return id, l, errCorrupt
	}
	return id, l, r.end()
}

// Database is the state of the LSP database as a whole.
type Database struct {
	// Version is that of RFC 8232.
	Version uint64
	// Digest sums up all that was reported at Version, so that a restart can
	// tell whether it has changed anything.
	Digest uint64
	// LastID is the PLSP-ID last given out.
	LastID uint32
}

// Append appends the record.
func (d Database) Append(b []byte) []byte {
	w := writer(b)
	w.number(d.Version, d.Digest, uint64(d.LastID))
	return w
}

// ParseDatabase reads a record.
func ParseDatabase(value []byte) (Database, error) {
	r := reader{rest: value}
	d := Database{r.number(), r.number(), r.word()}
	if d.Version == 0 || d.LastID > pcep.MaxPLSPID {
		return d, errCorrupt
	}
	return d, r.end()
}
