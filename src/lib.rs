//! A concurrent ordered map that learns which keys are hot.
