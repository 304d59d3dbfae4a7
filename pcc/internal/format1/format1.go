// Package format1 reads what the PCC stored before its records were tagged, and
// converts it to the records of today. Its layouts never change.
package format1

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"

	"github.com/pccd/pccd/internal/tagged"
	"github.com/pccd/pccd/pcc/internal/pceattr"
	"github.com/pccd/pccd/pcc/internal/record"
	"github.com/pccd/pccd/pcc/internal/wire"
	"github.com/pccd/pccd/pcep"
	"github.com/pccd/pccd/policy"
)

// Peers is the table of PCEs, with the way to it from format 1.
var Peers = tagged.Table{Name: record.Peers, Format1: "pcep-peers", Convert: convertPeer, Describe: record.DescribePeer}

func convertPeer(key, value []byte) (newKey, newValue []byte, err error) {
	if len(value) != 8 {
		return nil, nil, nil // which costs that PCE one synchronization
	}
	return key, record.Peer{OfferSum: binary.BigEndian.Uint64(value)}.Append(nil), nil
}

// Upgrade converts the LSP database, and remembers enough of it to tell whether
// any report differs afterwards.
type Upgrade struct {
	configured func(policy.Ref) *policy.CandidatePath
	needed     bool
	// faithful holds the LSPs whose new record says all that the old one did.
	faithful map[uint32]recordSums
}

type recordSums struct{ before, after uint64 }

// NewUpgrade takes the lookup of the configured paths.
func NewUpgrade(configured func(policy.Ref) *policy.CandidatePath) *Upgrade {
	return &Upgrade{configured: configured, faithful: map[uint32]recordSums{}}
}

// Databases is the table of the database's version.
func (u *Upgrade) Databases() tagged.Table {
	return tagged.Table{Name: record.Databases, Format1: "pcep-database", Convert: u.convertDatabase, Describe: record.DescribeDatabase}
}

// LSPs is the table of LSPs.
func (u *Upgrade) LSPs() tagged.Table {
	return tagged.Table{Name: record.LSPs, Format1: "pcep-lsps", Convert: u.convertLSP, Describe: record.DescribeLSP}
}

// HasOldDigest reports whether the stored digest is a total of [Upgrade.ReportSum].
func (u *Upgrade) HasOldDigest() bool { return u.needed }

// ReportSum is the part that format 1 gives an LSP in the digest, or 0 if its
// record has changed. own is the path in force unless a PCE has set attributes.
func (u *Upgrade) ReportSum(id uint32, recordSum uint64, own *policy.CandidatePath, state *policy.PathState) uint64 {
	sums, ok := u.faithful[id]
	if !ok || sums.after != recordSum {
		return 0
	}
	return reportSum(id, sums.before, own, state)
}

func (u *Upgrade) convertDatabase(key, value []byte) (newKey, newValue []byte, err error) {
	r := reader{rest: value}
	database := record.Database{Version: r.number(), Digest: r.number(), LastID: r.word()}
	u.needed = true
	return key, database.Append(nil), r.end()
}

// lsp is a record of format 1, which held the path in force: the configured one
// with a PCE's attributes written over it.
type lsp struct {
	record.LSP
	// path is nil if no PCE had set anything.
	path    *policy.CandidatePath
	unnamed bool
	// echoed are the attributes that were kept beside the path.
	echoed pceattr.Attributes
}

func parseLSP(value []byte) (l lsp, err error) {
	r := reader{rest: value}
	l.Ref = policy.Ref{
		Policy: policy.Key{Color: r.word(), Endpoint: r.address()},
		Origin: policy.Origin(r.number()), ASN: r.word(), Address: r.address(), Discriminator: r.word(),
	}
	l.Name = r.text()
	l.Delegation.PCE = netip.AddrPortFrom(r.address(), uint16(r.number()))
	var hasPath bool
	r.flags(&l.Initiated, &l.Delegation.Active, &hasPath, &l.unnamed, &l.echoed.AdminDown)
	if hasPath {
		l.path = r.path()
		l.echoed.Setup = pcep.SetupType(r.number())
		l.echoed.Origin = uint8(r.number())
		l.BaseSum = r.number()
		l.echoed.Source = r.address()
		l.echoed.Destination = r.address()
		l.echoed.Echo = r.take(r.count())
	}
	return l, r.end()
}

func (u *Upgrade) convertLSP(key, value []byte) (newKey, newValue []byte, err error) {
	old, err := parseLSP(value)
	faithful := true
	if err == nil && old.path != nil {
		faithful, err = old.separate(u.configured(old.Ref))
	}
	if err != nil {
		return nil, nil, fmt.Errorf("restore LSP %d: %w", record.ID(key), err)
	}
	newValue = old.Append(nil)
	if faithful {
		u.faithful[record.ID(key)] = recordSums{before: record.Sum(value), after: record.Sum(newValue)}
	}
	return key, newValue, nil
}

// separate takes for the PCE's attributes whatever differs from the configured
// path, which may be nil. It reports whether they give the same reports back.
func (l *lsp) separate(configured *policy.CandidatePath) (faithful bool, err error) {
	switch {
	case l.Initiated:
		configured = pceattr.Defaults(l.Ref, l.Name)
	case configured == nil:
		return false, nil
	case pathSum(configured) == l.BaseSum:
		l.BaseSum = record.PathSum(configured)
	default:
		l.BaseSum = 0
	}
	path, pce := l.path, l.echoed
	pce.PCE = path.Source
	if pce.Setup != 0 { // else the lists were the configured ones
		pce.Lists = path.Lists
	}
	if strings.HasPrefix(path.Fault, "the PCE answered NO-PATH") {
		pce.NoPath = path.Fault
	}
	pce.Computed = configured.Dynamic != nil && !configured.Delegate
	if path.Name != configured.Name || l.Initiated && !l.unnamed {
		pce.Name = path.Name
	}
	pce.PolicyName = unlessEqual(path.PolicyName, configured.PolicyName).Value
	pce.Preference = unlessEqual(path.Preference, configured.Preference)
	pce.Priority = unlessEqual(path.Priority, configured.Priority)
	pce.DropUponInvalid = unlessEqual(path.DropUponInvalid, configured.DropUponInvalid)
	pce.ENLP = unlessEqual(path.ENLP, configured.ENLP).Value
	pce.Bindings = pceattr.ChangesBetween(configured.Bindings, path.Bindings)
	// Format 1 kept an LSP's MULTIPATH-CAP here, which belongs to one session.
	pce.Echo, err = wire.TrimEcho(l.echoed.Echo)
	l.Attributes = &pce

	// Reports show a fault through the state alone.
	merged := pceattr.Merge(configured, &pce)
	path.Fault, path.FaultCode = merged.Fault, merged.FaultCode
	path.Delegate, path.Dynamic = merged.Delegate, merged.Dynamic
	return pathSum(&merged) == pathSum(path) && bytes.Equal(pce.Echo, l.echoed.Echo), err
}

func unlessEqual[T comparable](value, configured T) pceattr.Optional[T] {
	if value == configured {
		return pceattr.Optional[T]{}
	}
	return pceattr.Some(value)
}
