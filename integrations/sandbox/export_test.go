package sandbox

// WithMatomoSuperuser returns cfg, with Matomo's token a superuser's if on.
func WithMatomoSuperuser(cfg Config, on bool) Config {
	cfg.matomoSuperuser = on
	return cfg
}
