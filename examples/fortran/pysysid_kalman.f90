! Fortran's view of pysysid/kalman.h. An absent optional argument is C's NULL.
! The core's matrices are row-major, so pass transpose(A) for A.
module pysysid_kalman
  use, intrinsic :: iso_c_binding, only: c_double, c_int, c_size_t
  implicit none

  integer(c_int), parameter :: PSI_OK = 0, PSI_FORM_AUTO = 0, PSI_SIMD_AUTO = 0

  ! `filter` is an array of at least psi_kalman_size() bytes. Assigning it copies the filter.
  interface
    integer(c_size_t) function psi_kalman_size(n, m, p) bind(c)
      import
      integer(c_size_t), value :: n, m, p
    end function

    integer(c_int) function psi_kalman_init(filter, n, m, p, form, simd) bind(c)
      import
      real(c_double), intent(out) :: filter(*)
      integer(c_size_t), value :: n, m, p
      integer(c_int), value :: form, simd
    end function

    integer(c_int) function psi_kalman_set_dynamics(filter, A, B, Q) bind(c)
      import
      real(c_double), intent(inout) :: filter(*)
      real(c_double), intent(in), optional :: A(*), B(*), Q(*)
    end function

    integer(c_int) function psi_kalman_set_sensor(filter, C, D, R) bind(c)
      import
      real(c_double), intent(inout) :: filter(*)
      real(c_double), intent(in), optional :: C(*), D(*), R(*)
    end function

    integer(c_int) function psi_kalman_set_prior(filter, x0, P0) bind(c)
      import
      real(c_double), intent(inout) :: filter(*)
      real(c_double), intent(in), optional :: x0(*), P0(*)
    end function

    integer(c_int) function psi_kalman_step(filter, y, u, x) bind(c)
      import
      real(c_double), intent(inout) :: filter(*)
      real(c_double), intent(in) :: y(*)
      real(c_double), intent(in), optional :: u(*)
      real(c_double), intent(out), optional :: x(*)
    end function
  end interface
end module
