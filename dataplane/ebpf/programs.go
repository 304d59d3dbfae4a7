package ebpf

import (
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/cilium/ebpf"

	"github.com/pccd/pccd/dataplane/internal/objects"
)

// build tells this binary's programs from another's.
var build = crc32.ChecksumIEEE(objects.ELF())

type programKey struct {
	name  string
	table uint32
}

func (k programKey) pinName() string { return fmt.Sprintf("%s_%d", k.name, k.table) }

type loadedProgram struct {
	*ebpf.Program
	id uint32
}

type programSet map[programKey]*loadedProgram

func (s programSet) close() error {
	var errs []error
	for _, program := range s {
		errs = append(errs, program.Close())
	}
	clear(s)
	return errors.Join(errs...)
}

// Tunnel returns the xmit program for BPF tunnel routes in a table.
//
// Deprecated: netfilter takes the outer packet of a BPF tunnel for the inner one,
// and the kernel refuses it aggregates other than TCP. Use [Datapath.AttachDevice].
func (d *Datapath) Tunnel(table uint32) (Program, error) {
	return d.xmitProgram(programKey{objects.BPFProgPccdTunnel, table})
}

// Mend returns the program that encapsulates fragments, for the routes that
// oversize marks lead to.
//
// Deprecated: some kernels give its packets an outer Fragment header. Use
// [Datapath.FragmentsKey].
func (d *Datapath) Mend() (Program, error) {
	return d.xmitProgram(programKey{name: objects.FragmentsProgram})
}

func (d *Datapath) xmitProgram(key programKey) (Program, error) {
	program, err := d.program(key)
	if err != nil {
		return Program{}, err
	}
	return Program{FD: program.FD(), Name: fmt.Sprintf("%s:%d:%08x:%d", key.name, key.table, build, d.maps.generation)}, nil
}

// program loads a program when it is first needed.
func (d *Datapath) program(key programKey) (*loadedProgram, error) {
	if program := d.programs[key]; program != nil {
		return program, nil
	}
	program, err := d.maps.loadProgram(key)
	if err != nil {
		return nil, err
	}
	if err := d.maps.pin(key.pinName(), program); err != nil {
		return nil, errors.Join(fmt.Errorf("pin BPF program %s: %w", key.name, err), program.Close())
	}
	d.programs[key] = program
	return program, nil
}

func (m *mapSet) loadProgram(key programKey) (*loadedProgram, error) {
	object, err := objects.LoadBPF()
	if err != nil {
		return nil, err
	}
	object.Programs = map[string]*ebpf.ProgramSpec{key.name: object.Programs[key.name]}
	for name := range m.specs {
		object.Maps[name].MaxEntries = m.byName[name].MaxEntries()
	}
	if err := object.Variables[objects.BPFVarTunnelTable].Set(key.table); err != nil {
		return nil, err
	}
	if err := object.Variables[objects.BPFVarArenaId].Set(m.arenaID); err != nil {
		return nil, err
	}
	loaded, err := ebpf.NewCollectionWithOptions(object, ebpf.CollectionOptions{MapReplacements: m.byName})
	if err != nil {
		return nil, fmt.Errorf("load BPF program %s (needs CAP_BPF, CAP_PERFMON and Linux 6.1 with BTF): %w", key.name, err)
	}
	defer loaded.Close()
	info, err := loaded.Programs[key.name].Info()
	if err != nil {
		return nil, fmt.Errorf("identify BPF program %s: %w", key.name, err)
	}
	id, _ := info.ID()
	return &loadedProgram{loaded.DetachProgram(key.name), uint32(id)}, nil
}
