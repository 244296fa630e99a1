from gateway.upstream import try_dsp as try_dsp
