package config

func (l *loader) headend(s *section) {
	defer s.close()
	for item := range s.need("address").items() {
		address, family := item.unicast(), &l.address6
		if address.Is4() {
			family = &l.address4
		}
		if !address.IsValid() {
			continue
		}
		if family.IsValid() {
			item.fail("the headend has one address of each family, and %s is given already", *family)
			continue
		}
		*family = address
		l.config.Addresses = append(l.config.Addresses, address)
	}
	l.srgb = s.get("srgb").labelRange()
	l.config.PCC.SRLB = s.get("srlb").labelRange()
}

func (l *loader) daemon(file *section) {
	config := &l.config
	config.ControlSocket = file.get("control_socket").socketFile(DefaultControlSocket)
	config.ControlGroup = file.get("control_group").group()
	config.StateDir = file.get("state_dir").file(DefaultStateDir)

	log := file.get("log").section()
	config.Log.Level = "warn"
	if level := log.get("level"); !level.is("warning") {
		config.Log.Level = choice(level, "info", "error", "warn", "info", "debug")
	}
	config.Log.Format = choice(log.get("format"), "text", "text", "json")
	config.Log.Trace = log.get("trace").boolean(false)
	log.close()

	metrics := file.get("metrics").section()
	config.Metrics = Metrics{
		Listen:    metrics.get("listen").hostAndPort(),
		PerPolicy: metrics.get("per_policy").boolean(true),
		PerList:   metrics.get("per_list").boolean(true),
	}
	metrics.close()
}

func (l *loader) selection(s *section) {
	defer s.close()
	l.config.RIB.PreferInstalled = s.get("prefer_installed").boolean(false)
}
